# Rebuild misslogit/datasets/colic.csv from the copy of the UCI data in the R package VIM.
# Run from the project's root: Rscript tools/make_colic.R
data(colic, package = "VIM")
label <- function(codes, labels) labels[as.integer(as.character(codes))]
horses <- with(colic, data.frame(
  surgical_lesion = as.integer(surgical_lesion == "yes"),
  # VIM's copy keeps the code for an adult only. The UCI file has no missing age.
  age = ifelse(is.na(age), "young", "adult"),
  temperature = temp_rectal,
  pulse = pulse,
  respiratory_rate = respiratory_rate,
  extremities = temp_extreme,
  peripheral_pulse = pulse_peripheral,
  pain = label(pain, c("none", "depressed", "mild", "severe", "continuous")),
  peristalsis = label(peristalsis, c("hypermotile", "normal", "hypomotile", "absent")),
  distension = label(abdominal_distension, c("none", "slight", "moderate", "severe")),
  reflux_ph = nasogastric_reflux_PH,
  cell_volume = cell_volume,
  protein = protein,
  fluid = label(abdominocentesis_appearance, c("clear", "cloudy", "serosanguinous")),
  fluid_protein = abdomcentesis_protein
))
write.csv(horses, "misslogit/datasets/colic.csv", row.names = FALSE, na = "", quote = FALSE)
