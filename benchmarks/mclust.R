# Run mclust's EM on fits handed over in a binary file. Prints the seconds, then each log-likelihood.
suppressMessages(library(mclust))
arguments <- commandArgs(TRUE)
input <- file(arguments[1], "rb")
model <- arguments[2]
numbers <- function(...) array(readBin(input, "double", prod(...)), c(...))
sizes <- numbers(6)
count <- sizes[1]; sets <- sizes[2]; n <- sizes[3]; p <- sizes[4]; g <- sizes[5]
# mclust's tolerance is relative to 1 + |log-likelihood|; the caller has converted it.
control <- emControl(tol = rep(sizes[6], 2), itmax = c(5000, 5000))
datasets <- lapply(seq_len(sets), function(i) drop(t(numbers(p, n))))

read_start <- function(i) {
  pro <- as.vector(numbers(g))
  mean <- numbers(p, g)
  sigma <- numbers(p, p, g)
  variance <- list(modelName = model, d = p, G = g)
  if (p == 1) {
    variance$sigmasq <- if (model == "E") sigma[1] else as.vector(sigma)
  } else if (model == "EEE") {
    variance$cholSigma <- chol(sigma[, , 1])
  } else {
    variance$cholsigma <- array(apply(sigma, 3, chol), dim(sigma))
  }
  list(pro = pro, mean = drop(mean), variance = variance)
}
starts <- lapply(seq_len(count), read_start)

# The model's own functions, which skip the checks of the generic em().
expect <- get(paste0("estep", model))
iterate <- get(paste0("me", model))
heights <- numeric(count)
elapsed <- system.time(for (i in seq_len(count)) {
  X <- datasets[[(i - 1) %/% (count / sets) + 1]]
  z <- expect(X, starts[[i]], warn = FALSE)$z
  # With some BLAS libraries, a start that collapses stops mclust with an error.
  heights[i] <- tryCatch(iterate(X, z, control = control, warn = FALSE)$loglik, error = \(e) NA)
})[["elapsed"]]
cat(sprintf("%.17g", c(elapsed, ifelse(is.na(heights), NaN, heights))), sep = "\n")
