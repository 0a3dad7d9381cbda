# Run mclust's EM with a noise component, from one start, on each sample in a binary file.
# Prints the seconds, then each log-likelihood.
suppressMessages(library(mclust))
input <- file(commandArgs(TRUE)[1], "rb")
numbers <- function(...) array(readBin(input, "double", prod(...)), c(...))
sizes <- numbers(6)
sets <- sizes[1]; n <- sizes[2]; p <- sizes[3]; g <- sizes[4]; density <- sizes[6]
control <- emControl(tol = rep(sizes[5], 2), itmax = c(5000, 5000))
datasets <- lapply(seq_len(sets), function(i) t(numbers(p, n)))
start <- list(pro = as.vector(numbers(g + 1)), mean = numbers(p, g), Vinv = density)
roots <- array(apply(numbers(p, p, g), 3, chol), c(p, p, g))
start$variance <- list(modelName = "VVV", d = p, G = g, cholsigma = roots)

elapsed <- system.time(heights <- vapply(datasets, function(X) {
  z <- estepVVV(X, start, warn = FALSE)$z
  as.numeric(meVVV(X, z, control = control, Vinv = density, warn = FALSE)$loglik)
}, 0))[["elapsed"]]
cat(sprintf("%.17g", c(elapsed, ifelse(is.na(heights), NaN, heights))), sep = "\n")
