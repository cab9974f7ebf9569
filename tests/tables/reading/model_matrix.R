# Writes model_matrix.json: what lme4 makes of each formula. Run it from this folder.
library(splines)
set.seed(1)
n <- 48
d <- data.frame(
  g = rep(1:12, each = 4), t = rep(0:3, 12), x = round(runif(n, 1, 5), 2),
  z = round(rnorm(n, 0, 10), 1), o = round(rnorm(n), 2), b = runif(n) < 0.5,
  f = sample(rep(c("a", "b", "c"), 16)), h = sample(rep(c("u", "v"), 24)),
  site = rep(c("p", "q", "r"), each = 16), cask = rep(c("i", "j"), 24)
)
d$dose.mg <- round(runif(n, 1, 9), 1)
d$e <- ifelse(d$f == "c" & d$t == 2, "a", d$f)  # no rows with e = c and t = 2
d$y <- round(20 + d$x + rnorm(12)[d$g] + rnorm(n), 2)

fixed <- c(
  "y ~ 1", "y ~ x + z", "y ~ 0 + x", "y ~ x - 1 + f", "y ~ f * h", "y ~ f:h", "y ~ 0 + f:h",
  "y ~ f / x", "y ~ f / h", "y ~ x:f", "y ~ f + x %in% f", "y ~ (f + h + x)^2", "y ~ f * h * x - f:h:x",
  "y ~ (f + h) / x", "y ~ f:h + f:b", "y ~ b", "y ~ 0 + b", "y ~ b / x", "y ~ x:b", "y ~ b + b:f",
  "y ~ 0 + b + f", "y ~ b * f", "y ~ 0 + I(x > 3)", "y ~ z:I(x > 3)", "y ~ t + I(t^2)",
  "y ~ I(-x^2 + 2^t)", "y ~ x + x^2", "y ~ I(b & (x > 3))", "y ~ I(!b & x > 2 & !z < 0)",
  "y ~ I(b + (x > 3))", "y ~ I(x * t %% 2) + I(t %/% 2)", "y ~ I(f %in% c('a', 'c'))",
  "y ~ ifelse(x > 3, z, 0)", "y ~ pmax(x - 3, 0) + abs(z)", "y ~ factor(t)", "y ~ as.factor(t) * h",
  "y ~ ordered(t)", "y ~ relevel(factor(f), ref = 'b') * x", "y ~ factor(t, levels = c(3, 2, 1, 0))",
  "y ~ interaction(f, h)", "y ~ C(factor(f), contr.sum) * h", "y ~ e * factor(t)",
  "y ~ 0 + e:factor(t)", "y ~ e / factor(t) + x", "y ~ 0 + poly(x, 2)",
  "y ~ 0 + poly(x, 2, raw = TRUE)", "y ~ poly(x, 2) * h", "y ~ 0 + bs(x, df = 5)",
  "y ~ 0 + ns(x, df = 3)", "y ~ 0 + scale(x):scale(z)", "y ~ 0 + scale(x, scale = FALSE)",
  "y ~ 0 + I((x - mean(x)) / sd(x))", "y ~ sin(2 * pi * t / 4) + cos(2 * pi * t / 4)",
  "y ~ log(dose.mg) + log(x, 2):z", "y ~ as.numeric(b):x", "y ~ x + offset(o)",
  "y ~ offset(log(x)) + offset(o) + f", "sqrt(y) ~ x", "log10(y + 1) ~ x", "y - o ~ x", "y^2 / 10 ~ x",
  "y ~ (x + z - 1)", "y ~ (0 + x) + z", "y ~ (x - 1) + 1", "y ~ 0 + (1 + x)", "y ~ f:(x + 1)",
  "y ~ x * (z - 1)", "y ~ 0 + x + z - (z - 1)", "y ~ f * (1 + x)", "y ~ (1 + x + z)^2", "y ~ (1) + x"
)
formulas <- c(
  paste(fixed, "+ (1 | g)"), "y ~ (1 | g) + x - 1", "y ~ x + (1 | site / cask)",
  "y ~ x + (1 | site:cask)", "y ~ x + (1 | g) + (1 | f)", "y ~ (1 | site / h / cask)"
)
control <- lme4::lmerControl(check.rankX = "silent.drop.cols", check.scaleX = "ignore")
cases <- lapply(formulas, function(text) {
  parsed <- lme4::lFormula(as.formula(text), d, control = control)
  offset <- model.offset(parsed$fr)
  y <- model.response(parsed$fr) - if (is.null(offset)) 0 else offset
  # Two column spaces that give one noisy response the same residuals are the same.
  list(rank = ncol(parsed$X), groups = I(unname(sort(sapply(parsed$reTrms$flist, nlevels)))),
       residuals = unname(round(qr.resid(qr(parsed$X), as.vector(y)), 8)))
})
line <- function(name, value) {
  paste0(jsonlite::toJSON(name, auto_unbox = TRUE), ": ",
         jsonlite::toJSON(value, dataframe = "columns", auto_unbox = TRUE, digits = NA))
}
lines <- c(line("data", d), mapply(line, formulas, cases))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "model_matrix.json")
