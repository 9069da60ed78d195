# Run in a folder with table.csv and formulas.json. Prints each formula's terms, and writes the i-th model matrix to
# i.x and, as predict() makes it for x and z stretched beyond their range, to i.new.
library(splines)
contr.sdif <- MASS::contr.sdif
table <- read.csv("table.csv", stringsAsFactors = TRUE)
table$late <- table$late == "True"
new <- transform(table, x = 1.5 * x, z = 1.5 * z)
answer <- function(text, i) {
  frame <- model.frame(as.formula(paste("~", text)), table, drop.unused.levels = TRUE)
  model <- terms(frame)
  writeBin(as.double(model.matrix(model, frame)), paste0(i, ".x"))
  if (grepl("^(bs|ns|poly|scale)\\(", text)) writeBin(as.double(model.matrix(model, new)), paste0(i, ".new"))
  list(terms = I(attr(model, "term.labels")), intercept = attr(model, "intercept") == 1)
}
formulas <- jsonlite::read_json("formulas.json")
cat(jsonlite::toJSON(suppressWarnings(Map(answer, formulas, seq_along(formulas))), auto_unbox = TRUE))
