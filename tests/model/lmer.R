# usage: Rscript lmer.R CASES.json, where each case has `csv`, `formula` and `reml`. Prints lmerTest's answers.
suppressMessages(library(lmerTest))
answer <- function(case) {
  model <- lmer(as.formula(case$formula), read.csv(case$csv, stringsAsFactors = TRUE), REML = case$reml,
                control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9, maxfun = 1e5), calc.derivs = FALSE))
  coefs <- coef(summary(model))
  terms <- anova(model)
  list(loglik = as.numeric(logLik(model)), singular = isSingular(model), coef = I(rownames(coefs)),
       beta = I(unname(coefs[, 1])), se = I(unname(coefs[, 2])), df = I(unname(coefs[, 3])),
       term = I(rownames(terms)), F = I(terms[["F value"]]), df_den = I(terms[["DenDF"]]))
}
cases <- jsonlite::read_json(commandArgs(TRUE)[1])
cat(jsonlite::toJSON(suppressWarnings(suppressMessages(lapply(cases, answer))), digits = 12, auto_unbox = TRUE))
