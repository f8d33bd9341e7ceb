# Random intercepts by lme4, and matched sets by survival. Run: Rscript grouped.R > grouped.json
suppressMessages({library(lme4); library(survival); library(jsonlite)})
set.seed(1)
site <- rep(1:40, sample(2:30, 40, TRUE))
n <- length(site)
d <- data.frame(site, x = round(rnorm(n) + rnorm(40)[site], 2), g = sample(c("a", "b", "c"), n, TRUE),
                level = round(rnorm(40), 2)[site], o = round(runif(n), 2))
d$y <- rbinom(n, 1, plogis(-0.5 + 0.6 * d$x + 0.5 * (d$g == "b") + 1.2 * rnorm(40)[site]))

mixed <- function(formula, link) {
  fit <- glmer(formula, d, binomial(link), nAGQ = 25, control = glmerControl("bobyqa"))
  effects <- ranef(fit)$site
  list(params = as.list(fixef(fit)), bse = as.list(setNames(sqrt(diag(as.matrix(vcov(fit)))), names(fixef(fit)))),
       sd = unname(getME(fit, "theta")), llf = as.numeric(logLik(fit)), aic = AIC(fit),
       effects = effects[, 1], effect_sds = sqrt(as.vector(attr(effects, "postVar"))),
       fitted = unname(fitted(fit)[1:30]))
}
matched <- function(formula, data) {
  fit <- clogit(formula, data, control = coxph.control(eps = 1e-11))
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), llf = fit$loglik[2],
       llnull = fit$loglik[1])
}
large <- data.frame(set = rep(1:2, each = 200), y = rep(rep(1:0, c(50, 150)), 2))
large$x <- round(100 + rnorm(400) + 2 * large$y, 2)
cat(toJSON(list(
  data = d, large = large,
  logit = mixed(y ~ g + x + level + (1 | site), "logit"),
  probit = mixed(y ~ x + offset(o) + (1 | site), "probit"),
  sets = matched(y ~ g + x + x:level + offset(o) + strata(site), d),
  large_sets = matched(y ~ x + strata(set), large)
), dataframe = "columns", auto_unbox = TRUE, digits = 12))
