# Writes questions.json. Run it from this folder.
suppressMessages({library(emmeans); library(splines); library(lmerTest)})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
d <- as.data.frame(jsonlite::fromJSON("../tables/reading/model_matrix.json")$data)
# Arms a, b and c have two, three and four towns, whose labels are unique or else start again.
place <- ave(seq_along(d$f), d$f, FUN = seq_along)
d$number <- paste0("n", place %% c(a = 2, b = 3, c = 4)[d$f])
d$town <- paste0(d$f, d$number)
d$ward <- paste0(d$town, "w", ifelse(d$town %in% c("an0", "bn1"), place %/% 6 %% 2, 0))

numbers <- function(grid, columns = NULL, adjust = "none") {
  found <- confint(grid, adjust = adjust)
  unname(signif(as.matrix(found[c(attr(found, "estName"), columns)]), 10))
}

# Least squares on unbalanced data pins the weights.
weighed <- function(formula, factors = NULL, by = NULL, at = NULL, trend = NULL, kind = NULL,
                    back = FALSE) {
  fit <- do.call(lm, list(as.formula(formula), d))
  specs <- if (is.null(factors)) "1" else factors
  settings <- if (is.null(at)) list() else at
  grid <- if (is.null(trend)) emmeans(fit, specs, by = by, at = settings) else
    emtrends(fit, specs, var = trend, by = by, at = settings, delta.var = 1e-7)
  if (back) grid <- update(grid, type = "response")
  methods <- c(pairwise = "pairwise", reference = "trt.vs.ctrl1", consecutive = "consec",
               interaction = "pairwise")[kind]
  if (length(kind) > 1 || identical(kind, "interaction")) {
    grid <- contrast(grid, interaction = unname(methods))
  } else if (length(kind)) grid <- contrast(grid, unname(methods))
  arguments <- list(factors = factors, by = by, at = at, trend = trend, kind = kind,
                    back_transform = back)
  list(formula = formula, arguments = Filter(Negate(is.null), arguments), values = numbers(grid)[, 1])
}
weights <- list(
  weighed("y ~ f * x", "f", at = list(x = 3)),
  weighed("y ~ f * log(x) + h", "f", at = list(x = c(1, 4))),
  weighed("y ~ f * poly(x, 2)", "f", "x", list(x = c(3, 1, 2)), kind = "pairwise"),
  weighed("y ~ f * x * z", "x", "f", list(x = c(1, 2, 4), z = 5), kind = "consecutive"),
  weighed("y ~ f * h", "h", at = list(f = c("a", "c"))),
  weighed("y ~ factor(t) * h", "h", at = list(t = 2), kind = "pairwise"),
  weighed("y ~ f * x", "f", trend = "x"),
  weighed("y ~ f * h * x", trend = "x"),
  weighed("y ~ f * x * z", "f", trend = "x", kind = "pairwise"),
  weighed("y ~ h * log(x) + I(x^2)", "h", "x", list(x = c(0.5, 3)), "x"),
  weighed("y ~ h * ns(z, df = 3)", "h", trend = "z"),
  weighed("y ~ h * scale(x)", "h", trend = "x", kind = "reference"),
  weighed("y ~ factor(t) + h", "t", kind = "consecutive"),
  weighed("y ~ f * factor(t)", c("f", "t"), kind = "interaction"),
  weighed("y ~ f * factor(t) + x", c("t", "f"), kind = c("consecutive", "reference")),
  weighed("y ~ f * h * b", c("f", "h"), "b", kind = "interaction"),
  weighed("y ~ f * h * b", c("f", "h", "b"), kind = "interaction"),
  weighed("y ~ f * x", c("f", "x"), at = list(x = c(1, 4)), kind = "interaction"),
  weighed("log(y) ~ f + x", "f", back = TRUE),
  weighed("log2(y) ~ f * h", "f", "h", kind = "pairwise", back = TRUE),
  weighed("log10(y) ~ f", "f", back = TRUE),
  weighed("log1p(y) ~ f", "f", back = TRUE),
  weighed("log(y + 3) ~ f", "f", back = TRUE),
  weighed("sqrt(y) ~ f + h", "f", back = TRUE),
  weighed("2 * sqrt(y + 1) ~ f", "f", back = TRUE),
  weighed("log(y) ~ f * h", c("f", "h"), kind = "interaction", back = TRUE),
  weighed("y ~ f / town", "f"),
  weighed("y ~ f + f:town + x", "f", kind = "pairwise"),
  weighed("y ~ f / town", "town"),
  weighed("y ~ f / town", "town", kind = "pairwise"),
  weighed("y ~ f / town", "town", "f", kind = "pairwise"),
  weighed("y ~ f / town + h", "h"),
  weighed("y ~ f / number", "f"),
  weighed("y ~ f / number", "number", "f", kind = "consecutive"),
  weighed("y ~ f / town / ward", "f"),
  weighed("y ~ f / town / ward", "town"),
  weighed("y ~ (f / town) * x", "f", trend = "x")
)

# With the variance known, the contour is that of the chi-squared statistic, df1 times F.
joint <- lapply(c(
  "y ~ f * h", "y ~ f * h * b", "y ~ f * x + z", "y ~ h * x * z", "y ~ f * factor(t) + x",
  "y ~ f / town + h", "y ~ f / number", "y ~ (f / town) * x", "y ~ f + f:h", "y ~ e * factor(t)"
), function(formula) {
  fit <- do.call(lm, list(as.formula(formula), d))
  tests <- joint_tests(fit, showconf = FALSE)
  functions <- attr(tests, "est.fcns")
  statistics <- sapply(seq_len(nrow(tests)), function(row) {
    kept <- !is.na(coef(fit))
    rows <- functions[[row]][, kept, drop = FALSE]
    estimate <- rows %*% coef(fit)[kept]
    drop(t(estimate) %*% MASS::ginv(rows %*% summary(fit)$cov.unscaled %*% t(rows)) %*% estimate)
  })
  stopifnot(abs(statistics / sigma(fit)^2 / tests$df1 - tests$F.ratio) < 1e-3)
  list(formula = formula, terms = I(tests$`model term`), df = I(tests$df1),
       sum_of_squares = I(signif(statistics, 10)))
})

exactly <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
oats <- as.data.frame(nlme::Oats)
balanced <- function(formula, package, name) {
  data <- as.data.frame(get(data(list = name, package = package)))
  tests <- anova(lmer(as.formula(formula), data, control = exactly))
  list(formula = formula, data = c(package, name), terms = I(rownames(tests)), df = I(tests$NumDF),
       p = I(signif(tests$`Pr(>F)`, 8)))
}
f_tests <- list(
  balanced("effort ~ Type + (1|Subject)", "nlme", "ergoStool"),
  balanced("yield ~ Variety * factor(nitro) + (1|Block:Variety)", "nlme", "Oats"),
  balanced("yield ~ Variety * factor(nitro) + (1|Block/Variety)", "nlme", "Oats"),
  balanced("yield ~ Variety + poly(nitro, 2) + (1|Block/Variety)", "nlme", "Oats"),
  balanced("distance ~ Sex * I(age - 11) + (1|Subject)", "nlme", "Orthodont"),
  balanced("score ~ Machine + (1|Worker/Machine)", "nlme", "Machines"),
  balanced("angle ~ recipe * temperature + (1|recipe:replicate)", "lme4", "cake")
)

ends <- c("lower.CL", "upper.CL")
stool <- emmeans(lmer(log(effort) ~ Type + (1 | Subject), nlme::ergoStool, control = exactly),
                 "Type", type = "response", lmer.df = "satterthwaite")
growth <- lmer(distance ~ Sex * age + (1 | Subject), nlme::Orthodont, control = exactly)
plots <- lmer(yield ~ Variety * factor(nitro) + (1 | Block / Variety), oats, control = exactly)
doses <- emmeans(plots, "nitro", by = "Variety", lmer.df = "satterthwaite")
set.seed(1)  # "mvt" is itself a Monte Carlo integral
intervals <- list(
  ratios = numbers(pairs(stool), ends),
  tukey_ratios = numbers(pairs(stool), ends, "tukey"),
  slopes = numbers(emtrends(growth, "Sex", "age", lmer.df = "satterthwaite"), ends),
  tukey = numbers(pairs(doses), ends, "tukey"),
  dunnett = numbers(contrast(doses, "trt.vs.ctrl1"), ends, "mvt"),
  consecutive = numbers(contrast(doses, "consec"), ends, "mvt"),
  interaction = numbers(contrast(doses, interaction = "pairwise", by = NULL), ends)
)

nested <- lapply(c("y ~ f / town", "y ~ f / number", "y ~ f / town / ward", "y ~ (f / town) * x"),
  function(formula) {
    fit <- suppressMessages(lme4::lmer(as.formula(paste(formula, "+ (1|g)")), d))
    list(formula = formula, terms = names(fixef(fit)))
  })

json <- function(item) jsonlite::toJSON(item, auto_unbox = TRUE, digits = NA, null = "null", na = "null")
lines <- function(items) paste0("[\n", paste(sapply(items, json), collapse = ",\n"), "\n]")
writeLines(paste0(
  '{"columns": ', json(as.list(d[c("number", "town", "ward")])), ',\n"intervals": ', json(intervals),
  ',\n"weights": ', lines(weights), ',\n"joint": ', lines(joint), ',\n"f_tests": ', lines(f_tests),
  ',\n"nested": ', lines(nested), "}"
), "questions.json")
