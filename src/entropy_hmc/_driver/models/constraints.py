"""The bijector from unconstrained reals onto a part's support: TFP's default, except where that is faulty or slow."""

import tensorflow as tf
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

_WRAPPERS = (tfd.Independent, tfd.Sample, tfd.BatchBroadcast)
_SPHERICAL = (tfd.VonMisesFisher, tfd.SphericalUniform, tfd.PowerSpherical)
_SUPPORTS_WITHOUT_PARAMETERS = (tfb.Identity, tfb.Exp, tfb.SoftmaxCentered)


def support_bijector(name: str, distribution: tfd.Distribution) -> tfb.Bijector:
    """Returns the bijector for a latent part, or says why the part cannot be sampled."""
    bijector = _find(name, distribution)
    if bijector is None or not all(tf.as_dtype(dtype).is_floating for dtype in tf.nest.flatten(distribution.dtype)):
        raise ValueError(
            f"'{name}' ({type(distribution).__name__}) is a latent variable that is discrete, or for whose support TFP "
            "has no default bijector, and HMC needs gradients. If it is data, give its value in `observed`. If it is "
            "discrete, sum it out, for instance with tfd.MixtureSameFamily. Otherwise write an unconstrained log "
            "density and pass that with `initial_state`."
        )
    return bijector


def _find(name: str, distribution: tfd.Distribution) -> tfb.Bijector | None:
    replacement = _replacement(name, distribution)
    return _default(name, distribution) if replacement is None else replacement


def _default(name: str, distribution: tfd.Distribution) -> tfb.Bijector | None:
    try:
        return distribution.experimental_default_event_space_bijector()
    except NotImplementedError:
        return None
    except TypeError as error:
        error.add_note(
            f"TFP failed to build the default bijector of '{name}', as it does for tfd.Sample around a joint "
            "distribution. Give the parts the repeated shape themselves."
        )
        raise


def _replacement(name: str, distribution: tfd.Distribution) -> tfb.Bijector | None:
    """Returns None where TFP 0.25's own bijector serves."""
    if isinstance(distribution, _WRAPPERS):
        return _replacement(name, distribution.distribution)
    if isinstance(distribution, tfd.TransformedDistribution):
        inner = _replacement(name, distribution.distribution)
        return None if inner is None else tfb.Chain([distribution.bijector, inner])
    if isinstance(distribution, tfd.WishartTriL | tfd.WishartLinearOperator):
        # TFP's adds a float32 constant to the diagonal, and so fails in float64.
        return tfb.Chain(
            [_gram_matrix(distribution, is_correlation=False), tfb.FillScaleTriL(tfb.Exp(), diag_shift=None)]
        )
    if isinstance(distribution, tfd.LKJ):
        # TFP's counts the fixed diagonal in its Jacobian, which silently adds 1/2 to the concentration.
        return tfb.Chain([_gram_matrix(distribution, is_correlation=True), tfb.CorrelationCholesky()])
    if isinstance(distribution, tfd.MixtureSameFamily):
        return _common_support(name, [distribution.components_distribution])
    if isinstance(distribution, tfd.Mixture):
        return _common_support(name, distribution.components)
    if isinstance(distribution, _SPHERICAL):
        raise ValueError(
            f"'{name}' ({type(distribution).__name__}) is a latent direction, and TFP's default bijector reaches only "
            "the part of the sphere where every coordinate is positive. Sample a standard normal vector and divide it "
            "by its norm instead."
        )
    return _on_log_scale(_default(name, distribution))


def _on_log_scale(bijector: tfb.Bijector | None) -> tfb.Bijector | None:
    """Replaces Softplus by Exp, or returns None if there is none.

    Softplus is linear above one, so a scale of 40,000 in raw units lies 40,000 units from the start instead of ten.
    """
    if isinstance(bijector, tfb.Softplus) and bijector.low is None:
        return tfb.Exp()
    if isinstance(bijector, tfb.Chain):
        links = [_on_log_scale(link) for link in bijector.bijectors]
        if any(link is not None for link in links):
            return tfb.Chain([old if new is None else new for old, new in zip(bijector.bijectors, links, strict=True)])
    return None


def _gram_matrix(distribution: tfd.Distribution, is_correlation: bool) -> tfb.Bijector:
    """L to L Lᵀ. With `input_output_cholesky` the value stays L, but `log_prob` is still the density of L Lᵀ."""

    def forward(factor: tf.Tensor) -> tf.Tensor:
        if distribution.input_output_cholesky:
            return tf.identity(factor)
        matrix = tf.matmul(factor, factor, transpose_b=True)
        return tf.clip_by_value(matrix, -1, 1) if is_correlation else matrix

    def log_det_jacobian(factor: tf.Tensor) -> tf.Tensor:
        powers = tf.cast(tf.range(factor.shape[-1], 0, -1) - int(is_correlation), factor.dtype)
        return tf.reduce_sum(powers * tf.math.log(tf.linalg.diag_part(factor)), -1)

    return tfb.Inline(
        forward_fn=forward,
        inverse_fn=tf.identity if distribution.input_output_cholesky else tf.linalg.cholesky,
        forward_log_det_jacobian_fn=log_det_jacobian,
        forward_min_event_ndims=2,
    )


def _common_support(name: str, components: list[tfd.Distribution]) -> tfb.Bijector | None:
    """TFP gives mixtures no bijector. The components' serves if they share one that has no parameters."""
    bijectors = []
    for component in components:
        while isinstance(component, _WRAPPERS):
            component = component.distribution
        bijector = _find(name, component)
        if isinstance(component, tfd.MultivariateNormalLinearOperator | tfd.MultivariateStudentTLinearOperator):
            bijector = tfb.Identity()
        elif isinstance(component, tfd.Beta):
            bijector = tfb.Sigmoid()
        elif not isinstance(bijector, _SUPPORTS_WITHOUT_PARAMETERS):
            return None
        bijectors.append(bijector)
    return bijectors[0] if len({type(bijector) for bijector in bijectors}) == 1 else None
