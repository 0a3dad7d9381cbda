# Fit panels with flexmix or depmixS4. Arguments: a binary file, and "trajectories" or "transitions".
# The file holds the number of tables, and then each one's size and its rows.
# Prints the seconds, then the log-likelihood of each fit.
arguments <- commandArgs(TRUE)
input <- file(arguments[1], "rb")
numbers <- function(...) array(readBin(input, "double", prod(...)), c(...))
tables <- lapply(seq_len(numbers(1)), function(i) {
  size <- numbers(2)
  t(numbers(size[2], size[1]))
})
if (arguments[2] == "trajectories") {
  # A row has its subject, its response, two predictors, and the posteriors to start from.
  suppressMessages(library(flexmix))
  refit <- function(rows) {
    data <- list(id = rows[, 1], y = rows[, 2], x = rows[, 3:4])
    flexmix(y ~ x | id, data = data, cluster = rows[, -(1:4)], control = list(minprior = 0))@logLik
  }
} else {
  # A row has its subject and its answer. Each fit has a random start.
  suppressMessages(library(depmixS4))
  set.seed(1)
  refit <- function(rows) {
    model <- depmix(y ~ 1, data.frame(y = factor(rows[, 2])), nstates = 3,
                    family = multinomial("identity"), ntimes = rle(rows[, 1])$lengths)
    capture.output(fitted <- fit(model, verbose = FALSE))
    as.numeric(logLik(fitted))
  }
}
elapsed <- system.time(heights <- sapply(tables, refit))[["elapsed"]]
cat(sprintf("%.17g", c(elapsed, heights)), sep = "\n")
