# Writes glm.json: fits by R's glm, sandwich and brglm2, for test_single_fits.py.
# Run from the project's root: Rscript tests/reference/glm.R > tests/reference/glm.json
suppressMessages({library(brglm2); library(sandwich); library(jsonlite)})
nhanes <- read.csv("misslogit/datasets/nhanes.csv", na.strings = "")
nhanes$health <- factor(nhanes$health, c("Excellent", "Very good", "Good", "Fair", "Poor"))
formula <- diabetes ~ sex + health + age + log(bmi) + cholesterol
tight <- list(epsilon = 1e-14, maxit = 2000)

describe <- function(fit) {
  table <- coef(summary(fit))
  list(terms = rownames(table), params = table[, 1], bse = table[, 2], pvalues = table[, 4],
       llf = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit), nobs = nobs(fit))
}
firth <- function(data, link) {
  describe(glm(formula, binomial(link), data, method = "brglmFit", type = "MPL_Jeffreys",
               epsilon = 1e-11, maxit = 2000))
}

filled <- nhanes
for (name in c("bmi", "cholesterol")) {
  filled[is.na(filled[[name]]), name] <- mean(filled[[name]], na.rm = TRUE)
}
filled$health[is.na(filled$health)] <- names(which.max(table(filled$health)))
complete <- na.omit(nhanes[all.vars(formula)])
cc <- glm(formula, binomial, complete, control = tight)
smaller <- update(cc, . ~ . - health)

cat(toJSON(list(
  versions = list(R = R.version.string, brglm2 = as.character(packageVersion("brglm2"))),
  cc = describe(cc),
  mean = describe(glm(formula, binomial, filled, control = tight)),
  probit = describe(glm(formula, binomial("probit"), complete, control = tight)),
  hc0 = sqrt(diag(sandwich(cc))),
  cluster_by_age = sqrt(diag(vcovCL(cc, cluster = complete$age, type = "HC1"))),
  lr_without_health = as.list(anova(smaller, cc, test = "LRT")[2, 3:5]),
  firth_logit = firth(nhanes[1:80, ], "logit"),
  firth_probit = firth(nhanes[1:80, ], "probit")
), digits = NA, auto_unbox = TRUE, pretty = TRUE), "\n")
