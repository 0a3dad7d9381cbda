# Refit mixtures of normal regressions with flexmix, each from the posteriors under a given fit.
# Argument: a binary file. Prints the seconds, then the log-likelihood of each sample.
suppressMessages(library(flexmix))
input <- file(commandArgs(TRUE)[1], "rb")
numbers <- function(...) array(readBin(input, "double", prod(...)), c(...))
sizes <- numbers(4) # samples, rows, values in a row, components
samples <- lapply(seq_len(sizes[1]), function(i) t(numbers(sizes[3], sizes[2])))
starts <- lapply(seq_len(sizes[1]), function(i) t(numbers(sizes[4], sizes[2])))

refit <- function(rows, start) {
  fit <- flexmix(y ~ x, data = list(y = rows[, 1], x = rows[, -1]), cluster = start,
                 control = list(minprior = 0))
  as.numeric(logLik(fit))
}
elapsed <- system.time(heights <- mapply(refit, samples, starts))[["elapsed"]]
cat(sprintf("%.17g", c(elapsed, heights)), sep = "\n")
