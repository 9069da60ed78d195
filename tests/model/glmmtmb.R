# Rscript glmmtmb.R CASES.json: fit each {csv, formula, family} with glmmTMB and print the estimates as JSON.
suppressWarnings(suppressMessages(library(glmmTMB)))
invisible(Sys.setlocale("LC_COLLATE", "C"))

estimates <- function(case) {
  gamma <- case$family == "gamma"
  model <- glmmTMB(as.formula(case$formula), read.csv(case$csv), family = if (gamma) Gamma("log") else nbinom2,
                   control = glmmTMBControl(optCtrl = list(rel.tol = 1e-13, iter.max = 1e3, eval.max = 1e3)))
  list(
    loglik = -model$fit$objective,
    coef = I(names(fixef(model)$cond)),
    beta = I(unname(fixef(model)$cond)),
    vcov = unname(as.matrix(vcov(model)$cond)),
    sd = I(as.numeric(unlist(lapply(VarCorr(model)$cond, attr, "stddev")))),
    modes = I(as.numeric(unlist(ranef(model, condVar = FALSE)$cond))),
    shape_parameter = if (gamma) sigma(model)^-2 else sigma(model)
  )
}

cases <- jsonlite::read_json(commandArgs(trailingOnly = TRUE))
cat(jsonlite::toJSON(suppressWarnings(lapply(cases, estimates)), digits = NA, auto_unbox = TRUE, na = "null"))
