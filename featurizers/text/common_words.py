"""How rare a word is taken to be before any traffic has been seen. The lists are model-written.

Rarity is in bits: a word of rarity 10 is one in 2**10 of the words of ordinary text. Nothing here has to be
exact, since the traffic corrects it. A word that is not listed is judged by its length, in any language.
"""

# By the length in bytes. The last stands for all longer words.
RARITY_BY_LENGTH = (8, 8, 9, 11, 13, 14, 14, 15)

COMMON_WORDS = {
    6: "a and i in is it of that the to you",
    7: "are as at be but can do for have he me my not on s t this was we what with",
    9: """
        about after all also am an any because been by could d did does don from get go good had has her here
        him his how if into just know like ll m make more much need new no now one only or other our out
        please re see she should so some than their them then there they think time up us ve very want way
        well were when where which who why will would your
        aber auch auf das dem den der die ein eine ich ist mit nicht sich sie und von wie
        avec ce dans des est je la le les pas pour que qui sur une vous
        como con del el en las los para pero por una che della non per sono com nao uma het een niet van
        в и как на не но он по с то что это я
    """,
    11: """
        able again against already always another anyone anything around ask away back bad before being best
        better between big both call came cannot change come day days didn different doesn doing done down
        during each else end enough even ever every everyone everything feel few find first found free
        getting give going gone got great happy haven having hello help hey hi home hope however isn its
        keep kind last least left less let life little long look looking looks lot love made makes making
        man many may maybe mean might money morning most must myself name never next nice night nothing
        number off often oh ok okay old once open over own part people place point possible pretty
        probably problem put quite rather read real really right said same say says seem seems seen send
        set show since someone something soon sorry start still such sure take tell thank thanks these
        thing things those though thought three through times today together tomorrow too took tried try
        trying two under until use used using wait wasn watch week went while whole without won work working
        world wrong year years yes yesterday yet
    """,
}
