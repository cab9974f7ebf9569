# Writes emmeans.json. Run it from this folder.
library(emmeans)
library(splines)
d <- as.data.frame(jsonlite::fromJSON("../tables/reading/model_matrix.json")$data)
d$two <- ifelse(d$z > 5, 4, 1)
emm_options(msg.interaction = FALSE)
tables <- function(fit, factors, by, columns) {
  grid <- emmeans(fit, factors, by = by, nesting = NULL)
  all <- list(means = grid, pairwise = pairs(grid), reference = contrast(grid, "trt.vs.ctrl1"))
  lapply(all, function(item) {
    found <- confint(item, adjust = "none")
    numbers <- as.matrix(found[c(attr(found, "estName"), columns)])
    list(labels = if ("contrast" %in% names(found)) I(as.character(found$contrast)),
         values = unname(signif(numbers, 10)))
  })
}

# Least squares on unbalanced data pins the weights.
weights <- lapply(list(
  list("y ~ f + x", "f"), list("y ~ f * h + x", "f"), list("y ~ f * h", "f", "h"),
  list("y ~ f * h + b", c("f", "h")), list("y ~ f * h * b", "h", c("b", "f")),
  list("y ~ 0 + f * x", "f"), list("y ~ f * log(x) + I(z^2)", "f"), list("y ~ h * poly(x, 2)", "h"),
  list("y ~ h * scale(x) + ns(z, df = 2)", "h"), list("y ~ factor(t) * h", "t", "h"),
  list("y ~ factor(t) * h", "h"), list("y ~ h * factor(t > 0)", "h"), list("y ~ h * I(x > 2)", "h"),
  list("y ~ b * x + f", "b"), list("y ~ h * log(two)", "h"), list("y ~ h + two", "two"),
  list("y ~ f + x + offset(z)", "f"),
  list("log(y) ~ f / x", "f"), list("y ~ interaction(f, h)", "h"),
  list("y ~ e * factor(t)", "e"), list("y ~ e * factor(t) + x", "e", "t"),
  list("y ~ e * factor(t) + h", "h")
), function(case) {
  by <- if (length(case) > 2) case[[3]]
  fit <- lm(as.formula(case[[1]]), d)
  c(list(formula = case[[1]], factors = I(case[[2]]), by = if (!is.null(by)) I(by)),
    tables(fit, case[[2]], by, NULL))
})

ends <- c("lower.CL", "upper.CL")
stool <- as.data.frame(nlme::ergoStool)
oats <- transform(as.data.frame(nlme::Oats), plot = interaction(Block, Variety))
exactly <- nlme::lmeControl(msTol = 1e-14, tolerance = 1e-12, niterEM = 500)
stool_fit <- nlme::lme(effort ~ Type, stool, ~ 1 | Subject, control = exactly)
oats_fit <- nlme::lme(yield ~ Variety * factor(nitro), oats, ~ 1 | plot, control = exactly)
intervals <- list(
  stool = tables(stool_fit, "Type", NULL, ends),
  variety = tables(oats_fit, "Variety", NULL, ends),
  nitro = tables(oats_fit, "nitro", "Variety", ends)
)
json <- function(item) jsonlite::toJSON(item, auto_unbox = TRUE, digits = NA, null = "null", na = "null")
writeLines(c(
  paste0('{"intervals": ', json(intervals), ', "weights": ['),
  paste(sapply(weights, json), collapse = ",\n"), "]}"
), "emmeans.json")
