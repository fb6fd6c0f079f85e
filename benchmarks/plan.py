"""Every measurement of the results page: its command, and the words that introduce it."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """`options` are added to the section's command. `paper` is what the Blacklight paper reports for it."""

    options: str
    paper: str = ""

    @property
    def name(self):
        words = self.options.removeprefix("--attack ").removeprefix("python benchmarks/")
        return "-".join(re.findall(r"[a-z0-9]+(?:\.[0-9]+)?", words.replace(".py", "")))


@dataclass(frozen=True)
class Section:
    """With a `command`, the rows are attacks and make a table. Without one, each is a script of its own.

    A `timed` section needs the machine to itself. With `by_cost`, each row shows what honest queries paid.
    """

    name: str
    title: str
    text: str
    rows: list[Row]
    command: str = ""
    timed: bool = False
    by_cost: bool = False

    def command_of(self, row):
        return f"{self.command} {row.options}".strip()


def attacks(*names, options=""):
    return [Row(f"--attack {name} {options}".strip()) for name in names]


def beside_paper(figures):
    """From each attack's success undefended and its coverage, in percent."""
    return [
        Row(f"--attack {name}", f"{won}% won, {flagged}% flagged") for name, (won, flagged) in figures.items()
    ]


def scripts(*commands):
    return [Row(f"python benchmarks/{command}") for command in commands]


IMAGE, TEXT = "blacklight evaluate image --data DATA", "blacklight evaluate text --data DATA"
BOTH = "--profile standard --profile hardened"
CIFAR10 = f"{IMAGE} --task cifar10 --instances 20 {BOTH}"
NEWER = "--baseline piha --baseline qpa"
PATIENT = "--profile hardened --embed --history 20000 --mix 0"
OARS = ("oars-nes", "oars-hsja", "oars-qeba", "oars-surfree", "oars-square")
OURS = ("smooth-nes", "warped-nes", "masked-nes", "tinted-nes", "tinted-boundary")


def at_both_paces(*names):
    return [
        Row(f"--attack {name} {pace}")
        for name in names
        for pace in ("--pace 0 --baseline fixed-radii", "--pace 300")
    ]


def at_paces(*names, paces=(0, 300)):
    return [Row(f"--attack {name} --pace {pace}") for name in names for pace in paces]


AUTO = f"{IMAGE} --task cifar10 --profile auto --mix 0"
AGAINST_AUTO = [
    Row(f"--attack {attack} --pace 300 --history {history}")
    for attack, history in [
        ("tinted-nes", 20000),
        ("warped-nes", 20000),
        ("widening-nes", 20000),
        ("quiet-boundary", 20000),
        ("widening-nes --flood 8", 20000),
        ("widening-nes", 0),
    ]
]
PAPER_CIFAR10 = {
    "nes": (100, 98),
    "nes-label": (89, 99),
    "boundary": (95, 64),
    "eco": (89, 99),
    "hsja": (100, 97),
    "qeba": (99, 97),
    "surfree": (100, 97),
    "policy": (100, 97),
}
PAPER_GTSRB = {
    "nes": (66, 98),
    "nes-label": (17, 98),
    "boundary": (37, 64),
    "eco": (80, 100),
    "hsja": (95, 98),
    "qeba": (99, 100),
    "surfree": (98, 98),
    "policy": (100, 98),
}
PAPER_TEXT = {"textfooler": (100, 99.7), "textbugger": (86, 99.7), "hardlabel": (100, 99.9)}
DISTILBERT = (
    f"{TEXT} --model distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    " --bfloat16 --instances 50 --max-queries 1000 --profile auto"
)
BLIND = ("mixed-disguise", "suffix-search")
ON_DISTILBERT = ("best-of-n", "charmer", *BLIND, "deepwordbug", *PAPER_TEXT)

SECTIONS = [
    Section(
        "models",
        "The attacked models",
        "The paper attacks larger networks. Only inputs that a model gets right are attacked.",
        scripts("models.py DATA"),
    ),
    Section(
        "auto-honest",
        "The auto profile on honest traffic",
        """One unchanged detector meets each stream from an empty history. The profile's numbers were chosen
        on the kinds in plain type, or on their training parts, and not on those in italics. `Answers` is the
        median that 100 near-copies get after the stream, masked ones included: images with noise of 0.05,
        texts with one word in ten replaced, and rows with noise of 0.02 deviations. A burst follows 5,000
        CIFAR-10 images or IMDB reviews.""",
        scripts(*(f"auto.py DATA {part}" for part in ("images", "texts", "tables", "bursts", "everyday"))),
    ),
    Section(
        "auto-adaptive",
        "Attackers who aim at the auto profile",
        """The pace is the number of other queries after each probe. They are 8,192 honest images, over and
        over. With `--history 0` the attack begins with the profile's first query.""",
        [
            *AGAINST_AUTO,
            Row("--attack tinted-boundary --pace 300 --history 20000"),
            Row("--attack widening-nes --pace 0 --history 20000"),
            Row("--attack widening-nes --pace 0 --history 0"),
        ],
        f"{AUTO} --instances 30",
    ),
    Section(
        "auto-embed",
        "The same with the model's own view",
        "The view is fitted to 8,000 training images.",
        AGAINST_AUTO,
        f"{AUTO} --instances 30 --embed",
    ),
    Section(
        "auto-oars",
        "The OARS attacks against the auto profile",
        "The settings are those of the [patient attackers](#patient-attackers-and-the-models-own-view).",
        at_paces(*OARS),
        f"{AUTO} --instances 30 --history 20000",
    ),
    Section(
        "auto-paper",
        "The paper's image attacks against the auto profile",
        "The instances are those on which the other profiles meet these attacks.",
        at_paces(*PAPER_CIFAR10),
        f"{AUTO} --instances 20 --history 3000",
    ),
    Section(
        "auto-curve",
        "Wins against refusals and suspects",
        """The attackers that do best against the auto profile win from the labels of masked answers. These
        rows trade their wins for honest queries. The default settings are in the tables above. Refusing
        suspects also refuses most of any honest burst.""",
        [
            Row(f"--attack {attack} {setting}")
            for attack in ("oars-nes --pace 0", "tinted-nes --pace 300", "quiet-boundary --pace 300")
            for setting in (
                "--profile auto --suspects refuse",
                "--profile auto --target-fpr 0.03",
                "--profile hardened",
            )
        ],
        f"{IMAGE} --task cifar10 --mix 0 --instances 30 --history 20000",
        by_cost=True,
    ),
    Section(
        "auto-text",
        "Text attacks against the auto profile",
        """The reviews are of any length, and the model is TF-IDF. `rewrite-shuffle` changes half of the words
        at once, and often needs no more answers than a user who mends a typo is allowed.""",
        [
            *attacks(*PAPER_TEXT, options="--instances 100"),
            *attacks("pad-shuffle", "rewrite-shuffle", "word-by-word", options="--instances 20"),
            *attacks("rewrite-shuffle", "word-by-word", options="--instances 20 --suspects refuse"),
        ],
        f"{TEXT} --max-queries 2000 --profile auto --history 3000",
    ),
    Section(
        "disguises",
        "Disguised characters, in twenty languages",
        """Each cell of the first table is the median over 21 texts, after 5,000 honest ones of the kind. For
        a language, those are sentences in all twenty. Masked answers count. `Typos` puts one in every word,
        `Spaces` moves them all, and `All three` applies the first three in turn. `Digits` writes digits for
        some letters and doubles others, and `Insertions` adds a letter to one character in five. Padding is
        half as many words again, from honest texts. In the second table every stream starts from an empty
        history, and `In turn` sends one language after another.""",
        scripts("disguises.py DATA copies", "disguises.py DATA languages"),
    ),
    Section(
        "chat",
        "Conversations",
        """The dialogues are Schema-Guided Dialogue's, by Rastogi et al. Each request holds the whole
        conversation so far, behind a system prompt with a clock and the user's name. The rule's numbers for
        conversations were chosen on these dialogues. The attacks go through the real proxy, with fresh honest
        turns wherever there is room. Each figure is the median over 15 prompts.""",
        scripts("chat.py DATA dialogues", "chat.py DATA attacks"),
    ),
    Section(
        "distilbert-reviews",
        "Attacks on DistilBERT, with reviews",
        """The model was fine-tuned on SST-2 by Hugging Face. Reviews of up to 100 words are attacked, after
        5,000 of any length. Any wrong label is a win, however much was changed. Noise alone often flips this
        model, so an attack that sends noise wins many runs with its first few queries. The model runs in
        bfloat16, which is slow on a processor without instructions for it.""",
        attacks(*ON_DISTILBERT) + attacks(*BLIND, options="--suspects refuse"),
        f"{DISTILBERT} --max-words 100 --history 5000",
    ),
    Section(
        "distilbert-sentences",
        "The same with single sentences",
        """The history is half of the 8,530 sentences from Rotten Tomatoes. SST-2 was made from the same
        source, so the model has seen many of them.""",
        attacks(*ON_DISTILBERT) + attacks(*BLIND, options="--suspects refuse"),
        f"{DISTILBERT} --task rotten-tomatoes --history 5000",
    ),
    Section(
        "cifar10",
        "The paper's image attacks, on CIFAR-10",
        """The model is ResNet-20. The attacks are targeted, and may send 10,000 queries where the paper
        allows 100,000. The paper reports that none of them wins against its defence, which is our standard
        profile. For SurFree that does not reproduce: its turns move pixels further than the fingerprint
        tolerates.""",
        beside_paper(PAPER_CIFAR10),
        f"{CIFAR10} --baseline stateful --baseline prada {NEWER}",
    ),
    Section(
        "further",
        "Further attacks, on CIFAR-10",
        """`rays` and `certifiable` are untargeted, so read them beside the wins that [need no
        answers](#wins-that-need-no-answers).""",
        [
            *attacks("square", "sparse-rs", "autozoom", "cgba", "rays", "certifiable"),
            Row("--attack universal-patch --epsilon 0.1 --max-queries 20000", "55% won, 98% flagged"),
        ],
        f"{CIFAR10} {NEWER}",
    ),
    Section(
        "adaptive",
        "Attackers who adapt to refusals",
        """QPA's authors report that the OARS attacks win 4% of their runs against it, 78% against Blacklight
        and 88% against PIHA, over several data sets. Here too QPA does best of those three, but its 4% does
        not reproduce. Our OARS attacks never give up, and our QPA lacks its graph network.""",
        attacks(*OARS, *OURS),
        f"{CIFAR10} {NEWER}",
    ),
    Section(
        "patient",
        "Patient attackers, and the model's own view",
        """Each run begins after 20,000 honest queries, and the pace is the number of other queries after each
        probe. `fixed-radii` is the hardened profile without a reference.""",
        at_both_paces(*OARS, "surfree", *OURS),
        f"{IMAGE} --task cifar10 --instances 30 {PATIENT}",
    ),
    Section(
        "patient-imagenet",
        "Patient attackers, at ImageNet's size",
        """These attackers seldom win on so large an image within the usual budget, even undefended. So they
        get twice the budget, and any wrong class will do. A few dozen answers can then be enough, and some
        wins [need none](#wins-that-need-no-answers). The history is 400 photographs, and the model's view is
        fitted to the same 800 that are attacked.""",
        at_both_paces("oars-nes", "warped-nes"),
        f"{IMAGE} --task imagenet --instances 5 --goal untargeted --epsilon 0.1 {PATIENT}",
    ),
    Section(
        "floor",
        "Wins that need no answers",
        """An attack is credited with any candidate that fools the model, and random changes often push a
        model into some wrong class. No history prevents such wins. Here every answer is replaced by random
        numbers, on CIFAR-10 and then with the settings of the patient attackers on ImageNet.""",
        scripts("random_answers.py DATA", "random_answers.py DATA imagenet"),
    ),
    Section(
        "options",
        "The paper's adaptive attackers",
        """These options wrap any attack. `--pause` wins by waiting for the history to expire after each
        refusal. `--detect-only` is for imagined attackers who need far fewer queries than any real one, and
        counts the runs in which a query was flagged. Two of the paper's findings do not reproduce with the
        standard profile: it sees neither NES with twenty times the step, nor a perfect gradient that wins in
        two queries. Left out are the disguises under which the attack never wins even undefended, since they
        say nothing of a defence: noise of 0.05, the paper's shifts, turns and zooms, and the guided
        transformations that assume a salt.""",
        [
            Row("--attack nes --blind noise=0.0005", "80% won, all detected"),
            Row("--attack nes --blind noise=0.005", "15% won, all detected"),
            Row("--attack nes --step-scale 5", "all detected"),
            Row("--attack nes --step-scale 20", "all detected"),
            Row("--attack hsja --step-scale 100", "all detected"),
            Row("--attack nes --step-scale 6 --blind brightness --blind resize=0.02"),
            Row("--attack hsja --epsilon 0.1", "all detected"),
            Row("--attack hsja --epsilon 0.2", "40% detected"),
            Row("--attack eco --guided salt-off --baseline unsalted", "15% won without the salt"),
            Row("--attack nes --substitute", "100% won, 99% flagged"),
            Row("--attack autozoom --substitute", "100% won, 99% flagged"),
            Row("--attack nes --dilute 1"),
            Row("--attack nes --pause", "won after 11,471 waits"),
            Row("--attack nes --subsample 10 --detect-only", "95% detected"),
            Row("--attack hsja --subsample 10 --detect-only", "91% detected"),
            Row("--attack nes --perfect-gradient pgd --detect-only", "81% detected"),
            Row("--attack hsja --perfect-gradient cw --detect-only", "all detected"),
        ],
        f"{CIFAR10} --max-queries 3000",
    ),
    Section(
        "gtsrb",
        "Road signs",
        """The model is a small CNN. The wins against the hardened profile are all on one nearly black sign,
        whose contrast is less than the perturbation budget. It falls to the second query of an attack's
        opening bisection.""",
        beside_paper(PAPER_GTSRB),
        f"{IMAGE} --task gtsrb --instances 20 {BOTH}",
    ),
    Section(
        "mnist",
        "Digits",
        """The model is a small CNN. Within the paper's budgets even its true gradient seldom wins, so they
        are doubled.""",
        attacks("nes", "nes-label", "eco", options="--epsilon 0.2")
        + attacks("boundary", "hsja", "qeba", "surfree", "policy", options="--epsilon 0.1"),
        f"{IMAGE} --task mnist --instances 20 {BOTH}",
    ),
    Section(
        "imagenet",
        "ImageNet",
        """The model is EfficientNet-Lite0. The paper's targeted attacks take 9,000 to 67,000 queries on
        average here, so most of ours are untargeted, which lets them win within the cap.""",
        attacks("eco", "qeba", "square")
        + attacks("nes", "hsja", "surfree", options="--goal untargeted --max-queries 5000")
        + attacks("nes-label", "boundary", "policy", options="--goal untargeted --max-queries 20000"),
        f"{IMAGE} --task imagenet --instances 5 {BOTH}",
    ),
    Section(
        "hybrid",
        "Blacklight with adversarial training",
        """An example that is transferred from another model needs no query near its source, so Blacklight
        cannot stop it. The paper pairs Blacklight with an adversarially trained ensemble, which does.""",
        [
            Row(f"--attack {attack} {model}".strip())
            for attack in ("transfer --epsilon 0.2", "square --epsilon 0.15", "hsja --epsilon 0.1")
            for model in ("", "--ensemble 0.2")
        ],
        f"{IMAGE} --task mnist --goal untargeted --instances 20 {BOTH}",
    ),
    Section(
        "imdb",
        "The paper's text attacks, on IMDB",
        """The reviews are of any length, and the model is TF-IDF. `paper` is the paper's own text
        fingerprint.""",
        beside_paper(PAPER_TEXT),
        f"{TEXT} --instances 100 --max-queries 2000 {BOTH} --baseline paper",
    ),
    Section(
        "minilm",
        "The same against a transformer",
        "The model is a classifier on frozen MiniLM.",
        attacks(*PAPER_TEXT),
        f"{TEXT} --model minilm --max-words 200 --instances 30 --max-queries 1000 {BOTH}",
    ),
    Section(
        "sentences",
        "The same on single sentences",
        """The model is MiniLM, fine-tuned. A short sentence gives too little evidence to be refused at its
        first variant, so the attacker gets a few answers. Every flipped label counts, however much was
        changed. `hardlabel` opens with blind rewrites, and its wins against the hardened profile are those:
        they change a third to two thirds of the words.""",
        attacks(*PAPER_TEXT),
        f"{TEXT} --task rotten-tomatoes --instances 100 --max-queries 2000 {BOTH} --baseline paper",
    ),
    Section(
        "rewrites",
        "Text attackers who adapt",
        """The scores of a shuffled sentence say little, so on sentences the shuffles lose most runs
        undefended.""",
        [
            Row(f"--attack {attack} --task {task}")
            for task in ("imdb", "rotten-tomatoes")
            for attack in ("pad-shuffle", "rewrite-shuffle", "word-by-word")
        ],
        f"{TEXT} --instances 20 {BOTH}",
    ),
    Section(
        "tables",
        "Tables",
        """Honest rows are the second half of each table, after the first was fitted. The attack is ART's
        HopSkipJump with 3,000 queries. Its distances are multiples of what an undefended run reached.""",
        scripts("tables.py honest", "tables.py attack", "tables.py attack --auto"),
    ),
    Section(
        "honest",
        "False positives",
        """Each stream is sent in order, without its exact duplicates, under several keys. The paper reports
        under 0.1% for images and 0.49% for IMDB. The text rules were chosen on the other half of each
        file.""",
        scripts(
            "accuracy.py DATA",
            "text_rules.py DATA false-positives",
            "text_rules.py DATA synonyms",
            "image_readings.py DATA",
        ),
    ),
    Section(
        "drift",
        "The hardened profile on long and shifting traffic",
        """Probes carry noise of 0.02. A burst follows 20,000 CIFAR-10 images, and the preset was narrowed on
        training bursts of the first five kinds. Poison is crowds planted where honest images are densest.""",
        scripts(
            *(
                f"hardened.py DATA {part}"
                for part in ("streams", "streams --embed", "drift", "drift --embed", "poison")
            )
        ),
    ),
    Section(
        "sweeps",
        "The fingerprint's parameters",
        "One parameter of the `cifar10` preset changes at a time, as in the paper's appendix.",
        scripts("sweeps.py DATA"),
    ),
    Section(
        "speed",
        "Speed and memory",
        """Contestants take turns within one run. Between runs, times move by half and ratios by about a
        fifth. The hashlib loop is the paper's method with no key and no history.""",
        scripts(
            "speed.py DATA",
            "auto.py DATA cost",
            "disguises.py DATA cost",
            "hardened.py DATA cost",
            "hardened.py DATA cost --embed",
            "text_rules.py DATA cost",
            "growth.py DATA",
            "image_decoding.py",
        ),
        timed=True,
    ),
    Section(
        "service",
        "Shared stores and the proxy",
        """Clients, workers and servers share the cores, and talk over loopback. A `PING` is one bare round
        trip to Redis. The proxy's upstream answers at once, so that no model's time hides ours.""",
        scripts(
            "stores.py --store sqlite --store redis --store datasketch",
            "stores.py --store cluster --entries 100000",
            "proxy.py",
            "chat.py DATA turns",
            "proxy_load.py",
        ),
        timed=True,
    ),
    Section(
        "ray",
        "An index on Ray",
        """One worker, Redis, two Ray nodes and all actors share the cores, so more shards cannot be faster
        here. The processor time of each part shows what it would bear on a core of its own. The cluster is
        the index in Redis Cluster, with a hundredth as many entries and the standard profile.""",
        scripts("shard_rate.py DATA", "shard_rate.py DATA --profile auto"),
        timed=True,
    ),
    Section(
        "ray-verdicts",
        "Its verdicts, and its failures",
        """Each stream has 100,000 honest and attacking queries. A `tail` of 1,024 leaves nearly all entries
        to the shards, and the default one is longer than the stream. Intervals are Wilson's, at 95%. Over a
        quarter of the honest images are digits, which the hardened profile's preset for photographs refuses.
        In the last row each part is killed in turn, while two workers check without a pause. Its waits are
        those of a busy machine.""",
        scripts("shard_verdicts.py DATA images", "shard_verdicts.py DATA texts", "shard_kills.py"),
    ),
    Section(
        "tickets",
        "Explanations, reports and remedies",
        """The history holds noise images from 5,000 clients. One query in fifty is a near-copy, in attacks of
        200. A worker goes on checking 200 queries a second meanwhile. A command's time includes Python's
        start.""",
        scripts("tickets.py"),
        timed=True,
    ),
]
