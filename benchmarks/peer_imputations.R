# R's imputations of a CSV file, which is replaced by them: Rscript peer_imputations.R FILE PACKAGE
# With jomo, the column "cluster" has the clusters. Other settings are R's defaults, but for jomo's
# burn-in, which is shortened from 1,000.
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], na.strings = "", stringsAsFactors = TRUE)
set.seed(1)
if (arguments[2] == "mice") {
  imputed <- mice::mice(data, m = 5, printFlag = FALSE)
  long <- mice::complete(imputed, "long", include = TRUE)
} else {
  variables <- setdiff(names(data), "cluster")
  gaps <- variables[sapply(data[variables], anyNA)]
  known <- model.matrix(~ ., data[setdiff(variables, gaps)])
  binary <- gaps[sapply(data[gaps], function(v) is.numeric(v) && length(unique(na.omit(v))) == 2)]
  incomplete <- data[gaps]
  incomplete[binary] <- lapply(incomplete[binary], factor)
  capture.output(imputed <- jomo::jomo(incomplete, X = as.data.frame(known), clus = data["cluster"],
                                       nburn = 200, nbetween = 50, nimp = 5))
  long <- cbind(data[rep(seq_len(nrow(data)), 6), setdiff(names(data), gaps)], imputed[gaps],
                .imp = imputed$Imputation)
}
write.csv(long, arguments[1], row.names = FALSE, na = "")
