# Fit latent classes to binary items with flexmix, at its default tolerance, from random starts.
# Arguments: a binary file, the starts for each sample, and the numbers of classes.
# Prints the seconds, then the best log-likelihood of each sample and number of classes.
suppressMessages(library(flexmix))
arguments <- commandArgs(TRUE)
input <- file(arguments[1], "rb")
numbers <- function(...) array(readBin(input, "double", prod(...)), c(...))
sizes <- numbers(3)
datasets <- lapply(seq_len(sizes[1]), function(i) t(numbers(sizes[3], sizes[2])))
set.seed(0)

best <- function(X, g) {
  # By default it would drop a small class, and so fit another model.
  fit <- stepFlexmix(X ~ 1, k = g, nrep = as.integer(arguments[2]), model = FLXMCmvbinary(),
                     control = list(minprior = 0), verbose = FALSE)
  as.numeric(logLik(fit))
}
classes <- as.integer(arguments[-(1:2)])
elapsed <- system.time(
  heights <- sapply(datasets, function(X) sapply(classes, function(g) best(X, g)))
)[["elapsed"]]
cat(sprintf("%.17g", c(elapsed, heights)), sep = "\n")
