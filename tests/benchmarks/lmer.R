# Usage: Rscript lmer.R data.csv formula repeats
# Prints three lines: the median seconds of the fit, and of the fit with its summary; each
# grouping's name and share of the variance; and the coefficients.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
repeats <- as.integer(arguments[3])
invisible(summary(lmer(Yield ~ (1 | Batch), Dyestuff)))
seconds <- matrix(0, repeats, 2)
for (run in seq_len(repeats)) {
  started <- Sys.time()
  fit <- suppressMessages(lmer(formula, data))
  seconds[run, 1] <- as.numeric(Sys.time() - started, units = "secs")
  summary(fit)
  seconds[run, 2] <- as.numeric(Sys.time() - started, units = "secs")
}
parts <- as.data.frame(VarCorr(fit))
cat(apply(seconds, 2, median), "\n")
cat(rbind(parts$grp, parts$vcov / sum(parts$vcov)), "\n")
cat(format(fixef(fit), digits = 12), "\n")
