# Usage: Rscript gls.R data.csv mean structure repeats
# Prints the median seconds of the fit with its summary, and then the coefficients.
library(nlme)
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
data <- data[order(data$id, data$step), ]
name <- arguments[3]
correlation <- switch(sub("h$", "", name),
  us = corSymm(form = ~ step | id), cs = corCompSymm(form = ~ step | id),
  ar1 = corAR1(form = ~ step | id), toep = corARMA(form = ~ step | id, p = max(data$step) - 1)
)
by_visit <- if (name == "us" || endsWith(name, "h")) varIdent(form = ~ 1 | visit)
invisible(summary(gls(distance ~ age, Orthodont, corAR1(form = ~ 1 | Subject))))
seconds <- numeric(as.integer(arguments[4]))
for (run in seq_along(seconds)) {
  started <- Sys.time()
  fit <- summary(gls(as.formula(arguments[2]), data, correlation, by_visit))
  seconds[run] <- as.numeric(Sys.time() - started, units = "secs")
}
cat(median(seconds), format(fit$coefficients, digits = 12), "\n")
