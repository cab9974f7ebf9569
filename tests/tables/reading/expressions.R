# Writes expressions.json: random expressions, and R's values for them. Run it from this folder.
# `Rscript expressions.R 7 20000 more.json` takes another seed, count and file, for a wider search.
given <- commandArgs(trailingOnly = TRUE)
options <- replace(c("1", "400", "expressions.json"), seq_along(given), given)
set.seed(as.integer(options[1]))

d <- data.frame(
  x = c(0.15, 2.5, -1.25, 4, NA, 3.35, 1000, 0.5, 2, -3),
  z = c(1.5, NA, 0, -2, NA, 2.45, 3, 0.1, 2, 8),
  t = c(0, 1, 2, 3, 4, 0, 1, 2, 3, 10),
  b = c(TRUE, FALSE, NA, TRUE, FALSE, FALSE, TRUE, NA, TRUE, FALSE),
  text = c("a", "b", "a", NA, "2", "10", "b", "TRUE", "2", "a"),
  f = factor(c("b", "b", "c", "a", "a", NA, "c", "a", "b", "c"), c("c", "a", "b")),
  dose = factor(c(1, 2, 10, 1, 2, 10, NA, 1, 2, 10)),
  rank = ordered(c("lo", "hi", "mid", "lo", "mid", "hi", "lo", "hi", NA, "mid"), c("lo", "mid", "hi")),
  day = as.Date("2020-01-30") + c(0, 1, 2, 3, 0, 1, 2, 3, 4, NA)
)

# Each capital is replaced by one of its rules. Few rules have brackets, so precedence decides.
# N is a number, C one that is never NaN, L a logical, S text, K a factor, R a rank, D a date,
# V a set, O any comparison and E an equality.
leaves <- list(
  N = c("x", "z", "t", "x", "z", "t", "b", "0", "1", "2", "3L", "0.5", "10", "pi"),
  L = c("b", "b", "x > 2", "z <= 0", "t == 2", "t > 1 | F", "b & TRUE"),
  S = c("text", "text", "'a'", "'2'", "'10'", "'TRUE'", "'b'"),
  K = c("f", "dose", "rank", "text"),
  R = c("rank", "'lo'", "'mid'"),
  D = c("day", "'2020-01-31'", "'2020-02-02'"),
  V = c("c(0, 2)", "c(1, 10, 0.5)", "c('a', 'c')", "c('2', '10')", "c(2, 'a', TRUE)", "TRUE", "2",
        "(c(0, 1) * 2)", "c(c(1, 2), 3)", "t"),
  C = c("x", "z", "t", "t + 1", "x * 2", "2", "10", "0.5"),
  O = c("==", "!=", "<", "<=", ">", ">="),
  E = c("==", "!=")
)
branches <- list(
  N = c(
    paste("<N>", c("+", "-", "*", "*", "/", "%%", "%/%"), "<N>"), "<N>^2", "2^<N>", "<N>**2", "-<N>",
    "(<N>)", "(<L>)", "<N> * <N> %in% <V>", "<N> - <N> %in% <V>", "ifelse(<L>, <N>, <N>)",
    "ifelse(<L>, <N>, <N>)", "ifelse(<N> * t, <L>, <N>)", "pmin(<N>, <N>)", "pmax(<N>, <N>, 1)",
    paste0(c("abs", "floor", "ceiling", "round", "sign", "trunc", "sqrt", "log", "as.numeric"),
           "(<N>)"),
    "as.integer(<C> / <C>)", "2^ifelse(<L>, -1, 70)",
    "round(<N>, 1)", "round(<N>, digits = -1)", "floor(log(<N>, 10))", "as.numeric(<L>)",
    "median(t)", "mean(t > 1)", "sd(t)", "max(t)", "scale(x)", "scale(z, scale = FALSE)"
  ),
  L = c(
    "<N> <O> <N>", "<N> <O> <N>", "<L> & <L>", "<L> & <L>", "<L> | <L>", "<L> | <L>", "!<L>", "!<N>",
    "(<L>)", "<N> & <L>", "(<L>) <O> <N>", "<C> <E> <S>", "<S> <E> <S>", "<K> <E> <S>", "<C> <E> <K>",
    "(<L>) <E> <S>", "rank <O> <R>", "<R> <O> rank", "day <O> <D>", "<D> <O> day", "<N> %in% <V>",
    "<S> %in% <V>", "<K> %in% <V>", "(<L>) %in% <V>", "<N> %in% <V> <E> b", "is.na(<N>)",
    "is.na(<K>)", "is.na(<L>)", "is.na(day)", "<C> %in% z", "<K> %in% text",
    "ifelse(<L>, <L>, <L>)"
  ),
  S = c("ifelse(<L>, <S>, <S>)", "ifelse(<L>, <S>, 'other')")
)

expand <- function(kind, depth) {
  is_leaf <- is.null(branches[[kind]]) || depth == 0 || (depth < 3 && runif(1) < 0.3)
  text <- sample(if (is_leaf) leaves[[kind]] else branches[[kind]], 1)
  while ((at <- regexpr("<[A-Z]>", text)) > 0) {
    part <- expand(substr(text, at + 1, at + 1), max(depth - 1, 0))
    text <- paste0(substr(text, 1, at - 1), part, substring(text, at + 3))
  }
  text
}

cases <- list()
while (length(cases) < as.integer(options[2])) {
  text <- expand(sample(c("N", "L", "S"), 1, prob = c(5, 5, 1)), 3)
  value <- tryCatch(suppressWarnings(as.vector(eval(str2lang(text), d))), error = function(e) NULL)
  if (length(value) == nrow(d) && length(unique(value)) > 1) cases[[text]] <- value
}
line <- function(name, value) {
  json <- jsonlite::toJSON(value, dataframe = "columns", digits = I(12), na = "null")
  paste0(jsonlite::toJSON(name, auto_unbox = TRUE), ": ", json)
}
lines <- c(line("data", d), mapply(line, names(cases), cases))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), options[3])
