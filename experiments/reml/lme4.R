# The Holstein repeatability model by lme4, once with each of its settings.
# Usage: Rscript lme4.R PEDIGREE RECORDS. It prints a table in CSV.

suppressMessages(library(lme4))

# K with K'K = A among the cows: the cows' columns of D^(1/2) T', without the rows of zeros.
pruned_root <- function(pedigree, cows) {
  n <- nrow(pedigree)
  parents <- cbind(match(pedigree$sire, pedigree$id), match(pedigree$dam, pedigree$id))
  known <- !is.na(parents)
  stopifnot("parents must come before their offspring" = parents[known] < row(parents)[known])
  halves <- sparseMatrix(parents[known], row(parents)[known], x = 0.5, dims = c(n, n))
  identity <- sparseMatrix(1:n, 1:n, x = 1)
  flow <- solve(triu(identity - halves), identity)
  # A Mendelian variance needs the parents' diagonals of A, so each pass settles a generation.
  squares <- flow^2
  mendelian <- rep(1, n)
  repeat {
    before <- mendelian
    mendelian <- 1 - as.vector(crossprod(halves, crossprod(squares, mendelian))) / 2
    if (identical(mendelian, before)) break
  }
  root <- (sqrt(mendelian) * flow)[, match(cows, pedigree$id)]
  root[rowSums(root) > 0, ]
}

# Proportional rows become one, which leaves K'K as it is. One product tells the directions apart.
merged_root <- function(pedigree, cows) {
  root <- pruned_root(pedigree, cows)
  squares <- rowSums(root^2)
  directions <- root / sqrt(squares)
  key <- signif(as.vector(directions %*% sin(seq_along(cows))), 13)
  group <- match(key, unique(key))
  directions[!duplicated(group), ] * sqrt(as.vector(rowsum(squares, group)))
}

roots <- list(pruned = pruned_root, merged = merged_root)
optimisers <- list(
  "nloptwrap" = list("nloptwrap", list()),
  "Nelder-Mead" = list("Nelder_Mead", list()),
  "bobyqa" = list("bobyqa", list()),
  "bobyqa, tuned" = list("bobyqa", list(npt = 5, rhobeg = 0.2, rhoend = 1e-3))
)

fit <- function(pedigree, records, root_name, optimiser_name) {
  gc()
  began <- proc.time()[["elapsed"]]
  cow <- factor(records$id)
  root <- roots[[root_name]](pedigree, levels(cow))
  built <- proc.time()[["elapsed"]]

  data <- data.frame(
    y = records$milk / 1000, herd = factor(records$herd), lact = factor(records$lact),
    genetic = cow, permanent = cow
  )
  model <- lFormula(y ~ herd + lact + (1 | genetic) + (1 | permanent), data)
  # Both terms have the same Z. The first gets an effect for each row of the root.
  terms <- model$reTrms
  incidence <- terms$Ztlist[[1]]
  sizes <- c(nrow(root), nrow(incidence))
  terms$Zt <- rbind(root %*% incidence, incidence)
  terms$Lambdat <- sparseMatrix(1:sum(sizes), 1:sum(sizes), x = 1)
  terms$Lind <- rep(1:2, sizes)
  terms$Gp <- c(0L, cumsum(sizes))
  deviance <- mkLmerDevfun(model$fr, model$X, terms)
  chosen <- optimisers[[optimiser_name]]
  best <- optimizeLmer(deviance, chosen[[1]], control = chosen[[2]], calc.derivs = FALSE)
  state <- environment(deviance)
  residual <- (state$resp$wrss() + state$pp$sqrL(1)) / (nrow(model$X) - ncol(model$X))
  data.frame(
    root = root_name, optimiser = optimiser_name,
    seconds = proc.time()[["elapsed"]] - began, root_seconds = built - began,
    evaluations = best$feval, log_likelihood = -best$fval / 2,
    genetic = best$par[1]^2 * residual, permanent = best$par[2]^2 * residual, residual = residual,
    package = paste0("lme4 ", packageVersion("lme4"), " on R ", getRversion())
  )
}

files <- commandArgs(trailingOnly = TRUE)
pedigree <- read.csv(files[1])
records <- read.csv(files[2])
invisible(fit(pedigree, records, "merged", "bobyqa, tuned")) # R loads and compiles on first use
fits <- c(
  lapply(c("nloptwrap", "bobyqa, tuned"), function(each) fit(pedigree, records, "pruned", each)),
  lapply(names(optimisers), function(each) fit(pedigree, records, "merged", each))
)
write.csv(do.call(rbind, fits), row.names = FALSE)
