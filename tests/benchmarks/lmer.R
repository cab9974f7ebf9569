# Usage: Rscript lmer.R data.csv formula. Prints the median seconds, the ICC and the coefficients.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
fit <- suppressMessages(lmer(formula, data))
seconds <- replicate(21, {
  started <- Sys.time()
  suppressMessages(lmer(formula, data))
  as.numeric(Sys.time() - started, units = "secs")
})
variances <- as.data.frame(VarCorr(fit))$vcov
cat(format(c(median(seconds), variances[1] / sum(variances), fixef(fit)), digits = 12))
