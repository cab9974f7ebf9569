# Writes model_frame.json: the rows and columns that lme4 fits to data with gaps. Run it from here.
library(splines)
set.seed(1)
n <- 72
d <- data.frame(
  g = rep(1:12, each = 6), t = rep(0:5, 12), x = round(runif(n, 1, 5), 2), z = round(rnorm(n), 2),
  u = round(runif(n, 1, 5), 2), arm = rep(c("ctl", "trt"), 36), f = sample(rep(letters[1:3], 24)),
  code = sample(rep(c("10", "20", "none"), 24))
)
d$y <- round(3 * sin(2 * d$x) + rnorm(12)[d$g] + 0.3 * rnorm(n), 2)
d$y[d$x > 4] <- NA
d$z[d$arm == "ctl"] <- NA
d$u[c(3, 10, 11, 40)] <- NA
d$f[c(5, 10, 33)] <- NA
d$g[c(2, 50)] <- NA

formulas <- c("scale(y) ~ t", paste("y ~", c(
  "I(x > median(x))", "ns(x, 3)", "bs(x, df = 5)", "scale(x)", "poly(x, 2)", "I(x - mean(x))",
  "ns(u, 3) + f", "bs(u, df = 4)", "scale(u) + z", "t + offset(x / sd(x))", "scale(log(u))",
  "ifelse(arm == 'trt', z, 0)", "ifelse(arm == 'trt', z, 0) + u", "ifelse(is.na(u), 0, u) + is.na(u)",
  "I(u > 3 & t > 2)", "I(!(f == 'a'))", "I(f %in% c('a', 'b'))", "pmin(u, 3)",
  "factor(u > 3)", "factor(round(u))", "interaction(f, t > 2)", "ifelse(u > 3, f, 'low')",
  "I(x * t %in% c(0, 2))", "ifelse(t == '2', x, u)", "I(t %in% c('1', '2'))", "I(code == 10)",
  paste0("C(factor(t + 1), ", c(
    "contr.treatment", "contr.treatment(6)", "contr.treatment(6, 3)", "contr.treatment(n = 6)",
    "contr.SAS", "contr.SAS(6)", "contr.sum", "contr.sum(6)", "contr.helmert", "contr.helmert(6)",
    "contr.poly", "contr.poly(6)", "contr.poly(6, scores = c(1, 2, 4, 8, 9, 10))"
  ), ")"),
  "C(factor(t), contr.treatment(6, base = 2))", "C(factor(f), contr.treatment(3, base = 2))"
)))
cases <- lapply(formulas, function(text) {
  parsed <- lme4::lFormula(as.formula(paste(text, "+ (1 | g)")), d)
  offset <- model.offset(parsed$fr)
  y <- as.vector(model.response(parsed$fr)) - if (is.null(offset)) 0 else offset
  fit <- lm.fit(parsed$X, y)
  list(dropped = as.vector(attr(parsed$fr, "na.action")) - 1, rss = sum(fit$residuals^2),
       coefficients = unname(fit$coefficients))
})
line <- function(name, value) {
  json <- jsonlite::toJSON(value, dataframe = "columns", auto_unbox = TRUE, digits = I(10), na = "null")
  paste0(jsonlite::toJSON(name, auto_unbox = TRUE), ": ", json)
}
lines <- c(line("data", d), mapply(line, formulas, cases))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "model_frame.json")
