# Writes gls.json: nlme's REML fits of BtheB, from a CSV file of visits_reference.beat_the_blues().
library(nlme)
data <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
data$t <- as.integer(data$visit)
correlations <- list(
  us = corSymm(form = ~ t | id), cs = corCompSymm(form = ~ t | id),
  ar1 = corAR1(form = ~ t | id), toep = corARMA(form = ~ t | id, p = 3)
)
fits <- lapply(c(us = "us", cs = "cs", csh = "csh", ar1 = "ar1", ar1h = "ar1h", toep = "toep", toeph = "toeph"), function(name) {
  by_visit <- if (name == "us" || endsWith(name, "h")) varIdent(form = ~ 1 | visit)
  fit <- gls(bdi ~ pre + treatment * visit, data[order(data$id, data$t), ], correlations[[sub("h$", "", name)]], by_visit)
  complete <- names(which(table(data$id) == 4))[1]
  list(beta = coef(fit), se = sqrt(diag(vcov(fit))), covariance = unclass(getVarCov(fit, complete)))
})
jsonlite::write_json(fits, "gls.json", digits = 6)
