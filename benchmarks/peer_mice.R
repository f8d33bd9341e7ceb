# Times R's mice for speed.py: Rscript peer_mice.R data.csv method imputations
# Prints the seconds for imputing, fitting and pooling, and then the pooled slopes.
suppressMessages(library(mice))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
started <- Sys.time()
imputed <- mice(data, m = as.integer(arguments[3]), maxit = 5, method = arguments[2],
                seed = 0, printFlag = FALSE)
pooled <- pool(with(imputed, glm(y ~ x1 + x2 + x3 + x4 + x5, family = binomial)))
cat(as.numeric(Sys.time() - started, units = "secs"), pooled$pooled$estimate[-1], "\n")
