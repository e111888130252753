#include "kernels/matern_fit.hpp"

#include <algorithm>
#include <array>

#include "runtime/threads.hpp"

namespace hmglib {
namespace {

constexpr int kTerms = MaternTable::kTerms;
// The trapezoidal rule's longest step, and its step in widths of the peak. Derived: the errors are
// about exp(-π² / step), from the strip |Im t| < π / 2, and exp(-2 π² / widths²); both below 1e-20.
constexpr double kLongestStep = 0.2, kStepInWidths = 0.4;
// Derived: exp(-40) is lost in rounding beside the peak, and exp(-750) underflows to 0.
constexpr double kLogNegligible = -40, kLogUnderflow = -750;

/// exp(t) - 1 - t, without cancellation.
double exp_remainder(double t) {
  if (std::fabs(t) > 0.25) return std::expm1(t) - t;
  double sum = 1;
  for (int k = 14; k > 2; --k) sum = 1 + sum * t / k;
  return sum * t * t / 2;
}

/// log I(r2), with the integrand times exp(-power t). That is log-concave, so the sum runs outward
/// from its peak.
double log_mixture(double nu, double r2, int power) {
  const double b = 1 - power / nu, root = std::sqrt(b * b + 2 * r2 / nu);
  const double peak = power == 0 ? std::log1p(r2 / nu / (1 + root))
                                 : std::log(b > 0 ? (b + root) / 2 : r2 / nu / (root - b));
  const auto exponent = [&](double t) {
    return -nu * exp_remainder(t) - power * t - (r2 > 0 ? r2 / 2 * std::exp(-t) : 0);
  };
  const double top = exponent(peak),
               step = std::min(kLongestStep, kStepInWidths / std::sqrt(nu * root));
  double sum = 1;
  for (const double direction : {step, -step}) {
    for (int k = 1;; ++k) {
      const double drop = exponent(peak + k * direction) - top;
      if (!(drop > kLogNegligible)) break;
      sum += std::exp(drop);
    }
  }
  return top + std::log(sum * step);
}

/// The coefficients of the polynomial that interpolates `function` at Chebyshev points of [-1, 1].
template <class Function>
std::array<double, kTerms> interpolate(Function function) {
  std::array<double, kTerms> node{}, difference{}, power{};
  for (int k = 0; k < kTerms; ++k) {
    // Few enough bits that the function sees exactly this argument.
    node[k] = std::round(std::cos(kPi * (k + 0.5) / kTerms) * 0x1p20) / 0x1p20;
    difference[k] = function(node[k]);
  }
  for (int order = 1; order < kTerms; ++order) {
    for (int k = kTerms - 1; k >= order; --k) {
      difference[k] = (difference[k] - difference[k - 1]) / (node[k] - node[k - order]);
    }
  }
  for (int k = kTerms - 1; k >= 0; --k) {
    for (int p = kTerms - 1; p > 0; --p) power[p] = power[p - 1] - node[k] * power[p];
    power[0] = difference[k] - node[k] * power[0];
  }
  return power;
}

std::shared_ptr<const FittedMatern> tabulate(double nu, bool of_rate) {
  // I(0) = Γ(ν) (e / ν)^ν. For a small ν the tail is too long to sum.
  const double at_zero =
      nu < 1 ? nu - nu * std::log(nu) + std::log(std::tgamma(nu)) : log_mixture(nu, 0, 0);
  int octaves = 0;
  while (log_mixture(nu, std::ldexp(1.0, MaternTable::kFirstOctave + octaves), of_rate) - at_zero >
         kLogUnderflow) {
    ++octaves;
  }
  constexpr int kPieces = 1 << MaternTable::kPieceBits;
  auto fitted = std::make_shared<FittedMatern>();
  fitted->nu = nu;
  fitted->of_rate = of_rate;
  fitted->coefficients.resize(octaves * kPieces * kTerms);
  parallel_for(octaves * kPieces, [&](Index piece) {
    const int octave = MaternTable::kFirstOctave + static_cast<int>(piece / kPieces);
    const double middle = 1 + (static_cast<double>(piece % kPieces) + 0.5) / kPieces;
    const auto polynomial = interpolate([&](double t) {
      return log_mixture(nu, std::ldexp(middle + t / (2 * kPieces), octave), of_rate) - at_zero;
    });
    std::copy(polynomial.begin(), polynomial.end(), &fitted->coefficients[piece * kTerms]);
  });
  double cusp = 0;
  if (constexpr double s = MaternTable::kFirst; of_rate) {
    cusp = -s / 2 * std::exp(log_mixture(nu, s, 2) - log_mixture(nu, s, 1));
  } else if (nu < 1) {
    // 1 - φ(r) starts with Γ(1 - ν) / Γ(1 + ν) (ν r² / 2)^ν.
    cusp = std::tgamma(1 - nu) / std::tgamma(1 + nu) * std::pow(nu / 2, nu);
  }
  fitted->table = {fitted->coefficients.data(), octaves * kPieces, cusp};
  return fitted;
}

}  // namespace

std::shared_ptr<const FittedMatern> fit_matern(double nu, bool of_rate) {
  // Fits of length scales build many matrices with the same few smoothnesses in a row. The cache is
  // per thread, so that it needs no lock, which a fork could leave held.
  thread_local std::array<std::shared_ptr<const FittedMatern>, 4> recent;
  auto found = std::find_if(recent.begin(), recent.end(), [=](const auto& fitted) {
    return fitted && fitted->nu == nu && fitted->of_rate == of_rate;
  });
  if (found == recent.end()) *--found = tabulate(nu, of_rate);
  std::rotate(recent.begin(), found, found + 1);
  return recent[0];
}

}  // namespace hmglib
