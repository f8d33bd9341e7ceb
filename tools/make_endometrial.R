# Rebuild misslogit/datasets/endometrial.csv from the copy of the study in the R package Epi.
# Run from the project's root: Rscript tools/make_endometrial.R
data(bdendo, package = "Epi")
women <- with(bdendo, data.frame(
  set, cancer = d, age, oestrogen = est, months = duration, gallbladder = gall,
  hypertension = hyp, obesity = ob
))
write.csv(women, "misslogit/datasets/endometrial.csv", row.names = FALSE, na = "", quote = FALSE)

# The reference figures of tests/datasets/test_datasets.py.
library(survival)
fit <- clogit(cancer ~ oestrogen + gallbladder + obesity + strata(set), women)
print(coef(summary(fit))[, c("coef", "se(coef)")], digits = 8)
