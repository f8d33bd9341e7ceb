# Writes mice.json: imputations by R's mice and what it makes of them, for test_mice.py.
# Run from the project's root: Rscript tests/reference/mice.R > tests/reference/mice.json
suppressMessages({library(mice); library(jsonlite)})
nhanes <- read.csv("misslogit/datasets/nhanes.csv", na.strings = "", stringsAsFactors = TRUE)
nhanes$health <- factor(nhanes$health, c("Excellent", "Very good", "Good", "Fair", "Poor"))
tight <- list(epsilon = 1e-14, maxit = 200)
pooled_table <- function(fits) pool(fits)$pooled[c("term", "estimate", "b", "t", "df", "riv", "lambda", "fmi")]

# Five imputations that the test takes as given.
small <- nhanes[1:600, c("diabetes", "health", "age", "cholesterol", "income_ratio")]
fixed <- mice(small, m = 5, seed = 1, printFlag = FALSE)
larger <- with(fixed, glm(diabetes ~ health + age + cholesterol + income_ratio, binomial, control = tight))
smaller <- with(fixed, glm(diabetes ~ age + cholesterol, binomial, control = tight))

# D3 as published evaluates the deviances at the pooled coefficients. mice::D3 holds the slopes
# there but estimates the intercept again, so both are recorded.
deviance_at <- function(fit, beta) {
  -2 * sum(dbinom(fit$y, 1, plogis(model.matrix(fit) %*% beta), log = TRUE))
}
at_pooled <- function(fits) mean(sapply(fits$analyses, deviance_at, pool(fits)$pooled$estimate))
at_own <- function(fits) mean(sapply(fits$analyses, deviance))
ratio <- at_pooled(smaller) - at_pooled(larger)
riv <- 6 / (5 * 4) * (at_own(smaller) - at_own(larger) - ratio)
theirs <- D3(larger, smaller)

# Many imputations of real data with incomplete categories, to compare ours with.
colic <- read.csv("misslogit/datasets/colic.csv", na.strings = "", stringsAsFactors = TRUE)
colic <- colic[c("surgical_lesion", "distension", "fluid", "pulse", "temperature")]
colic$distension <- factor(colic$distension, c("none", "slight", "moderate", "severe"))
horses <- mice(colic, m = 200, maxit = 10, seed = 2, printFlag = FALSE)
adults <- mice(nhanes[c("diabetes", "sex", "health", "age", "bmi", "cholesterol")],
               m = 50, maxit = 5, seed = 3, printFlag = FALSE)

cat(toJSON(list(
  versions = list(mice = as.character(packageVersion("mice"))),
  imputed = lapply(fixed$imp[c("health", "cholesterol", "income_ratio")],
                   function(cells) unname(lapply(cells, as.numeric))),
  pooled = pooled_table(larger),
  pvalues = summary(pool(larger))$p.value,
  d1 = as.list(D1(larger, smaller)$result[1, 1:4]),
  d3_published = list(F = ratio / (5 * (1 + riv)), df2 = 4 + 16 * (1 + 0.9 / riv)^2),
  d3_mice = c(list(F = theirs$result[1], df2 = theirs$result[3], p = theirs$result[4]),
              theirs$deviances),
  colic = pooled_table(with(horses, glm(surgical_lesion ~ distension + fluid + pulse + temperature, binomial))),
  nhanes = pooled_table(with(adults, glm(diabetes ~ sex + health + age + bmi + cholesterol, binomial)))
), digits = NA, auto_unbox = TRUE, pretty = TRUE, dataframe = "columns"), "\n")
