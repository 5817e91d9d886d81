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
    "Nickerson et al., 2017": "Nickerson LD, Smith SM, Öngür D, Beckmann CF (2017). Using dual "
    "regression to investigate network shape and amplitude in functional connectivity analyses. "
    "Frontiers in Neuroscience 11:115.",
    "Smith et al., 2014": "Smith SM, Hyvärinen A, Varoquaux G, Miller KL, Beckmann CF (2014). "
    "Group-PCA for very large fMRI datasets. NeuroImage 101:738-749.",
    "Winkler et al., 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). "
    "Permutation inference for the general linear model. NeuroImage 92:381-397.",
}


def cited_in(paragraph: str) -> Iterable[str]:
    return [REFERENCES[citation] for citation in sorted(REFERENCES) if citation in paragraph]
