# Run in a folder with table.csv and cases.json, where each case has `formula` and R expressions in `m` as `asks`.
suppressMessages({library(lmerTest); library(emmeans); library(splines)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
d <- read.csv("table.csv", stringsAsFactors = TRUE)
d$late <- d$late == "True"
gap <- droplevels(subset(d, a != "lo" | b != "r"))
corner <- droplevels(subset(d, a != "hi" | b != "l"))
answer <- function(case) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE)
  m <- do.call(lmer, list(as.formula(case$formula), as.name(case$data), control = control))
  lapply(case$asks, function(ask) as.data.frame(eval(parse(text = ask))))
}
answers <- suppressWarnings(suppressMessages(lapply(jsonlite::read_json("cases.json"), answer)))
cat(jsonlite::toJSON(answers, digits = 10, dataframe = "columns", na = "null"))
