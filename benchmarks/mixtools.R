# Refit a gamma mixture to each sample with mixtools, from one start and at its default tolerance.
# Argument: a binary file. Prints the seconds, then each log-likelihood.
suppressMessages(library(mixtools))
input <- file(commandArgs(TRUE)[1], "rb")
numbers <- function(n) readBin(input, "double", n)
sizes <- numbers(3)
start <- lapply(1:3, function(i) numbers(sizes[3]))
samples <- lapply(seq_len(sizes[1]), function(i) numbers(sizes[2]))

refit <- function(x) {
  capture.output(fit <- gammamixEM(x, start[[1]], start[[2]], start[[3]], k = sizes[3]))
  fit$loglik
}
elapsed <- system.time(heights <- sapply(samples, refit))[["elapsed"]]
cat(sprintf("%.17g", c(elapsed, heights)), sep = "\n")
