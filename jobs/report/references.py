"""The works that the Methods cite, as a reference list and as BibTeX."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_ET_AL = "et al."


class Paragraph(NamedTuple):
    heading: str
    text: str


class Reference(NamedTuple):
    authors: str  # as in "Smith SM, Nichols TE", perhaps ending in "et al."
    year: int
    title: str
    source: str
    volume: int | None = None  # none in proceedings
    pages: str = ""

    @property
    def names(self) -> list[tuple[str, str]]:
        """Give each author's surname and initials."""
        return [name.rpartition(" ")[::2] for name in self.authors.split(", ") if name != _ET_AL]

    @property
    def citation(self) -> str:
        surnames = [surname for surname, _ in self.names]
        return f"{f'{surnames[0]} {_ET_AL}' if surnames[2:] else ' and '.join(surnames)} {self.year}"

    @property
    def cited(self) -> str:
        place = f" {self.volume}:{self.pages}" if self.volume else ""
        return f"{self.authors} ({self.year}). {self.title}. {self.source}{place}."

    @property
    def bibtex(self) -> str:
        authors = [f"{surname}, {'. '.join(initials)}." for surname, initials in self.names]
        if self.authors.endswith(_ET_AL):
            authors.append("others")
        fields = {
            "author": " and ".join(authors),
            "title": f"{{{self.title}}}",
            "journal" if self.volume else "booktitle": self.source,
            "year": self.year,
            "volume": self.volume,
            "pages": self.pages.replace("–", "--"),
        }
        lines = "".join(f"  {key} = {{{value}}},\n" for key, value in fields.items() if value)
        key = re.sub("[^a-z]", "", self.names[0][0].lower()) + str(self.year)
        return f"@{'article' if self.volume else 'inproceedings'}{{{key},\n{lines}}}\n"


REFERENCES = [
    Reference(
        "Andersson JLR, Skare S, Ashburner J",
        2003,
        "How to correct susceptibility distortions in spin-echo echo-planar images: application to diffusion tensor"
        " imaging",
        "NeuroImage",
        20,
        "870–888",
    ),
    Reference(
        "Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN",
        2016,
        "Incorporating outlier detection and replacement into a non-parametric framework for movement and "
        "distortion correction of diffusion MR images",
        "NeuroImage",
        141,
        "556–572",
    ),
    Reference(
        "Ardekani BA, Tabesh A, Sevy S, Robinson DG, Bilder RM, Szeszko PR",
        2011,
        "Diffusion tensor imaging reliably differentiates patients with schizophrenia from healthy volunteers",
        "Hum Brain Mapp",
        32,
        "1–9",
    ),
    Reference(
        "Bell RM, McCaffrey DF",
        2002,
        "Bias reduction in standard errors for linear regression with multi-stage samples",
        "Surv Methodol",
        28,
        "169–181",
    ),
    Reference(
        "Benjamini Y, Hochberg Y",
        1995,
        "Controlling the false discovery rate: a practical and powerful approach to multiple testing",
        "J R Stat Soc B",
        57,
        "289–300",
    ),
    Reference(
        "Caan MWA, Vermeer KA, van Vliet LJ, Majoie CBLM, Peters BD, den Heeten GJ, Vos FM",
        2006,
        "Shaving diffusion tensor images in discriminant analysis: a study into schizophrenia",
        "Med Image Anal",
        10,
        "841–849",
    ),
    Reference(
        "Caan MWA, Vermeer KA, van Vliet LJ, Grimbergen CA, Vos FM",
        2007,
        "Pruning datasets in discriminant analysis: a DTI study to schizophrenia",
        "IEEE International Symposium on Biomedical Imaging",
    ),
    Reference(
        "Clopper CJ, Pearson ES",
        1934,
        "The use of confidence or fiducial limits illustrated in the case of the binomial",
        "Biometrika",
        26,
        "404–413",
    ),
    Reference(
        "Fonov V, Evans AC, Botteron K, et al.",
        2011,
        "Unbiased average age-appropriate atlases for pediatric studies",
        "NeuroImage",
        54,
        "313–327",
    ),
    Reference(
        "Freedman D, Lane D",
        1983,
        "A nonstochastic interpretation of reported significance levels",
        "J Bus Econ Stat",
        1,
        "292–298",
    ),
    Reference(
        "Goodall C", 1991, "Procrustes methods in the statistical analysis of shape", "J R Stat Soc B", 53, "285–321"
    ),
    Reference(
        "Gretton A, Borgwardt KM, Rasch MJ, Schölkopf B, Smola A",
        2012,
        "A kernel two-sample test",
        "J Mach Learn Res",
        13,
        "723–773",
    ),
    Reference("Hall P", 1992, "On the removal of skewness by transformation", "J R Stat Soc B", 54, "221–228"),
    Reference(
        "Haufe S, Meinecke F, Görgen K, et al.",
        2014,
        "On the interpretation of weight vectors of linear models in multivariate neuroimaging",
        "NeuroImage",
        87,
        "96–110",
    ),
    Reference("Holm S", 1979, "A simple sequentially rejective multiple test procedure", "Scand J Stat", 6, "65–70"),
    Reference(
        "Johnson WE, Li C, Rabinovic A",
        2007,
        "Adjusting batch effects in microarray expression data using empirical Bayes methods",
        "Biostatistics",
        8,
        "118–127",
    ),
    Reference(
        "Kellner E, Dhital B, Kiselev VG, Reisert M",
        2016,
        "Gibbs-ringing artifact removal based on local subvoxel-shifts",
        "Magn Reson Med",
        76,
        "1574–1581",
    ),
    Reference(
        "Knapp G, Hartung J",
        2003,
        "Improved tests for a random effects meta-regression with a single covariate",
        "Stat Med",
        22,
        "2693–2710",
    ),
    Reference(
        "Ledoit O, Wolf M",
        2004,
        "A well-conditioned estimator for large-dimensional covariance matrices",
        "J Multivar Anal",
        88,
        "365–411",
    ),
    Reference(
        "Li X, Morgan PS, Ashburner J, Smith J, Rorden C",
        2016,
        "The first step for neuroimaging data analysis: DICOM to NIfTI conversion",
        "J Neurosci Methods",
        264,
        "47–56",
    ),
    Reference(
        "MacKinnon JG, White H",
        1985,
        "Some heteroskedasticity-consistent covariance matrix estimators with improved finite sample properties",
        "J Econom",
        29,
        "305–325",
    ),
    Reference(
        "Malcolm JG, Shenton ME, Rathi Y",
        2010,
        "Filtered multitensor tractography",
        "IEEE Trans Med Imaging",
        29,
        "1664–1675",
    ),
    Reference("Nadeau C, Bengio Y", 2003, "Inference for the generalization error", "Mach Learn", 52, "239–281"),
    Reference(
        "Newcombe RG",
        2006,
        "Confidence intervals for an effect size measure based on the Mann-Whitney statistic. Part 2: asymptotic "
        "methods and evaluation",
        "Stat Med",
        25,
        "559–573",
    ),
    Reference(
        "Paule RC, Mandel J", 1982, "Consensus values and weighting factors", "J Res Natl Bur Stand", 87, "377–385"
    ),
    Reference(
        "Rathi Y, Malcolm J, Michailovich O, Goldstein J, Seidman L, McCarley RW, et al.",
        2010,
        "Biomarkers for identifying first-episode schizophrenia patients using diffusion weighted imaging",
        "Med Image Comput Comput Assist Interv",
        13,
        "657–665",
    ),
    Reference(
        "Smith SM, Jenkinson M, Johansen-Berg H, et al.",
        2006,
        "Tract-based spatial statistics: voxelwise analysis of multi-subject diffusion data",
        "NeuroImage",
        31,
        "1487–1505",
    ),
    Reference(
        "Smith SM, Nichols TE",
        2009,
        "Threshold-free cluster enhancement: addressing problems of smoothing, threshold dependence and "
        "localisation in cluster inference",
        "NeuroImage",
        44,
        "83–98",
    ),
    Reference(
        "Thirion JP",
        1998,
        "Image matching as a diffusion process: an analogy with Maxwell's demons",
        "Med Image Anal",
        2,
        "243–260",
    ),
    Reference(
        "Tustison NJ, Avants BB, Cook PA, et al.",
        2010,
        "N4ITK: improved N3 bias correction",
        "IEEE Trans Med Imaging",
        29,
        "1310–1320",
    ),
    Reference(
        "Veraart J, Novikov DS, Christiaens D, Ades-Aron B, Sijbers J, Fieremans E",
        2016,
        "Denoising of diffusion MRI using random matrix theory",
        "NeuroImage",
        142,
        "394–406",
    ),
    Reference(
        "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE",
        2014,
        "Permutation inference for the general linear model",
        "NeuroImage",
        92,
        "381–397",
    ),
    Reference(
        "Winkler AM, Webster MA, Vidaurre D, Nichols TE, Smith SM",
        2015,
        "Multi-level block permutation",
        "NeuroImage",
        123,
        "253–268",
    ),
    Reference(
        "Yushkevich PA, Pluta J, Wang H, Wisse LE, Das S, Wolk D",
        2016,
        "Fast automatic segmentation of hippocampal subfields and medial temporal lobe subregions in 3 Tesla and 7 "
        "Tesla T2-weighted MRI",
        "Alzheimers Dement",
        12,
        "P126–P127",
    ),
]


def cited_in(paragraphs: Sequence[Paragraph]) -> list[Reference]:
    return [each for each in REFERENCES if any(each.citation in text for _, text in paragraphs)]
