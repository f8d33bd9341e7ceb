# Fits under each kind of replicate weights. Run: Rscript replicates.R > replicates.json
suppressMessages({library(survey); library(jsonlite)})
set.seed(2)
d <- data.frame(stratum = rep(1:7, each = 24), psu = rep(1:14, each = 12), x = round(rnorm(168), 2),
                arm = rbinom(168, 1, 0.5), w = round(runif(168, 1, 4), 1))
d$y <- rbinom(168, 1, plogis(0.7 * d$x + 0.5 * rnorm(14)[d$psu]))
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
made <- function(design, ...) unclass(weights(as.svrepdesign(design, ...), "analysis"))
half <- made(design, "BRR") / d$w - 1
weights <- list(
  jk1 = made(svydesign(~psu, weights = ~w, data = d), "JK1"), jkn = made(design, "JKn"),
  brr = made(design, "BRR"), fay = made(design, "Fay", fay.rho = 0.3),
  bootstrap = made(design, "subbootstrap", replicates = 12),
  sdr = d$w * (1 + (half - half[, c(2:8, 1)]) / 2^1.5))
types <- c(jk1 = "JK1", jkn = "JKn", brr = "BRR", fay = "Fay", bootstrap = "bootstrap", sdr = "successive-difference")
fit <- function(name, mse) {
  own <- list(jkn = list(scale = 1, rscales = rep(0.5, 14)), fay = list(rho = 0.3))[[name]]
  design <- suppressWarnings(do.call(svrepdesign, c(own, list(
    data = d, weights = ~w, repweights = weights[[name]], type = types[[name]], mse = mse))))
  model <- svyglm(y ~ x + arm, design, family = quasibinomial, control = list(epsilon = 1e-14))
  list(params = unname(coef(model)), bse = unname(SE(model)), df = degf(design))
}
results <- lapply(setNames(nm = names(types)), function(name) list(
  weights = unname(weights[[name]][seq(1, 168, 12), ] / d$w[seq(1, 168, 12)]),
  mean = fit(name, FALSE), mse = fit(name, TRUE)))
cat(toJSON(c(list(data = d), results), dataframe = "columns", auto_unbox = TRUE, digits = 12))
