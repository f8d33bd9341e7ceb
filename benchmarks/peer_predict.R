# One of the paper's imputation methods by mice and glm, for paper_gaps.py:
#   Rscript peer_predict.R training.csv test.csv imputer imputations response mask indicators
# The imputer is mean, pmm or rf, and the last three are TRUE or FALSE.
# Prints the mean slopes, and then a probability for each test row.
suppressMessages(library(mice))
arguments <- commandArgs(TRUE)
flags <- setNames(as.logical(arguments[5:7]), c("response", "mask", "indicators"))
training <- read.csv(arguments[1])
rows <- rbind(training, transform(read.csv(arguments[2]), y = NA))
is_test <- is.na(rows$y)
covariates <- setdiff(names(rows), "y")
mask <- is.na(rows[covariates]) * 1
colnames(mask) <- paste0("missing_", covariates)
mask <- mask[, colSums(mask) > 0, drop = FALSE]

given <- rows[c(covariates, if (flags["response"]) "y")]
if (flags["mask"]) given <- cbind(given, mask)
imputed <- mice(given, m = as.integer(arguments[4]), maxit = 5, method = arguments[3],
                ignore = is_test, seed = 0, printFlag = FALSE)
results <- sapply(complete(imputed, "all"), function(completed) {
  frame <- cbind(completed[covariates], y = rows$y)
  if (flags["indicators"]) frame <- cbind(frame, mask)
  fit <- glm(y ~ ., binomial, frame[!is_test, ])
  c(coef(fit)[covariates], predict(fit, frame[is_test, ], type = "response"))
})
cat(rowMeans(results), "\n")
