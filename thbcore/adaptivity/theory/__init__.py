"""The constants of Buffa and Giannelli's convergence theorem: Λ₀, λ, δ, γ and α."""
