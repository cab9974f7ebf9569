# Usage: Rscript satterthwaite.R design.csv outcomes.csv formula
# For each outcome, prints lmerTest's p-values of the coefficients after the intercept.
suppressMessages(library(lmerTest))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
for (y in read.csv(arguments[2], header = FALSE)) {
  data$y <- y
  control <- lmerControl(calc.derivs = FALSE)
  fit <- suppressWarnings(suppressMessages(lmer(as.formula(arguments[3]), data, control = control)))
  cat(vapply(2:3, function(j) contest1D(fit, diag(3)[j, ])[["Pr(>|t|)"]], 0), "\n")
}
