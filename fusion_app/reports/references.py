"""The publications that the reports' methods paragraphs cite."""

from collections.abc import Iterable

REFERENCES = {
    "Abraham et al., 2014": "Abraham A, Pedregosa F, Eickenberg M, et al. (2014). Machine learning "
    "for neuroimaging with scikit-learn. Frontiers in Neuroinformatics 8:14.",
    "Beckmann and Smith, 2004": "Beckmann CF, Smith SM (2004). Probabilistic independent component "
    "analysis for functional magnetic resonance imaging. IEEE Transactions on Medical Imaging "
    "23:137-152.",
    "Groves et al., 2011": "Groves AR, Beckmann CF, Smith SM, Woolrich MW (2011). Linked "
    "independent component analysis for multimodal data fusion. NeuroImage 54:2198-2217.",
    "Winkler et al., 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). "
    "Permutation inference for the general linear model. NeuroImage 92:381-397.",
}


def cited_in(paragraph: str) -> Iterable[str]:
    return [REFERENCES[citation] for citation in sorted(REFERENCES) if citation in paragraph]
