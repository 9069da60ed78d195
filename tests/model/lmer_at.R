# usage: Rscript lmer_at.R CASES.json, where each case has `csv`, `formula` and `reml`, and the table has weights `w`.
suppressMessages(library(lmerTest))
answer <- function(case) {
  table <- read.csv(case$csv, stringsAsFactors = TRUE)
  model <- lmer(as.formula(case$formula), table, REML = case$reml, weights = w,
                control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5), calc.derivs = FALSE))
  coefs <- coef(summary(model))
  list(loglik = as.numeric(logLik(model)), sigma = sigma(model), beta = I(unname(coefs[, 1])),
       se = I(unname(coefs[, 2])), df = I(unname(coefs[, 3])),
       sd = I(unname(unlist(lapply(VarCorr(model), attr, "stddev")))))
}
cases <- jsonlite::read_json(commandArgs(TRUE)[1])
cat(jsonlite::toJSON(suppressWarnings(suppressMessages(lapply(cases, answer))), digits = 12, auto_unbox = TRUE))
