# Rebuild misslogit/datasets/toenail.csv from the copy of the trial in the R package HSAUR3.
# Run from the project's root: Rscript tools/make_toenail.R
data(toenail, package = "HSAUR3")
months <- c(0, 1, 2, 3, 6, 9, 12)
arms <- unique(toenail[c("patientID", "treatment")])
patients <- data.frame(patient = as.integer(as.character(arms$patientID)), arm = arms$treatment)
for (visit in seq_along(months)) {
  seen <- toenail[toenail$visit == visit, ]
  severe <- as.integer(seen$outcome == "moderate or severe")
  patients[[paste0("month", months[visit])]] <- severe[match(arms$patientID, seen$patientID)]
}
write.csv(patients, "misslogit/datasets/toenail.csv", row.names = FALSE, na = "", quote = FALSE)
