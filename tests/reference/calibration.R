# Writes calibration.json: scores of fixed forecasts by R and pROC, for test_calibration.py.
# Run from the project's root: Rscript tests/reference/calibration.R > tests/reference/calibration.json
suppressMessages({library(pROC); library(jsonlite)})
nhanes <- na.omit(read.csv("misslogit/datasets/nhanes.csv", na.strings = ""))
y <- nhanes$diabetes
p <- plogis(-5 + 0.06 * nhanes$age) # heavily tied
tight <- list(epsilon = 1e-14)
slope <- coef(summary(glm(y ~ qlogis(p), binomial, control = tight)))[2, 1:2]
intercept <- coef(summary(glm(y ~ offset(qlogis(p)), binomial, control = tight)))[1, 1:2]
group <- cut(p, quantile(p, 0:10 / 10), include.lowest = TRUE)
observed <- xtabs(cbind(y, 1 - y) ~ group)
expected <- xtabs(cbind(p, 1 - p) ~ group)
cat(toJSON(list(
  auc = as.numeric(ci.auc(y, p, method = "delong", quiet = TRUE)),
  slope = unname(slope),
  intercept = unname(intercept),
  hosmer_lemeshow = sum((observed - expected)^2 / expected),
  airquality = as.list(airquality) # New York State Department of Conservation, by way of R's datasets
), digits = NA, auto_unbox = TRUE, pretty = TRUE, na = "null"), "\n")
