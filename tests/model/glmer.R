# Rscript glmer.R CASES.json: fit each {csv, formula, family} with glmer and print the estimates as JSON.
suppressMessages(library(lme4))
invisible(Sys.setlocale("LC_COLLATE", "C"))

# glmer's standard errors come from second differences, which a looser tolPwrss can make wrong several times over.
fit_once <- function(case, start_from_pirls) {
  control <- glmerControl("bobyqa", optCtrl = list(rhoend = 1e-7, maxfun = 1e5), tolPwrss = 1e-13,
                          nAGQ0initStep = start_from_pirls)
  glmer(as.formula(case$formula), read.csv(case$csv), family = case$family, control = control)
}

estimates <- function(case) {
  model <- fit_once(case, FALSE)
  if (isSingular(model)) {  # bobyqa can stick to a bound, so it gets a second start
    other <- fit_once(case, TRUE)
    if (logLik(other) > logLik(model)) model <- other
  }
  list(
    loglik = as.numeric(logLik(model)),
    coef = I(names(fixef(model))),
    beta = I(unname(fixef(model))),
    vcov = unname(as.matrix(vcov(model))),
    sd = I(unlist(lapply(VarCorr(model), attr, "stddev"), use.names = FALSE)),
    modes = I(as.data.frame(ranef(model, condVar = FALSE))$condval),
    dispersion = sum(residuals(model, "pearson")^2) / df.residual(model)
  )
}

cases <- jsonlite::read_json(commandArgs(trailingOnly = TRUE))
cat(jsonlite::toJSON(suppressMessages(lapply(cases, estimates)), digits = NA, auto_unbox = TRUE))
