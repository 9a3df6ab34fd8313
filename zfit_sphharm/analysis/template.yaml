# An analysis for `zfit-sphharm run`. Copy this file, and put in your own names. Paths are relative to it.
format_version: 1
luminosity: $luminosity # in the inverse unit of the cross-sections, here 1/pb

# How events are read. Data, simulation, a sample or a slice can each replace tree, unit, cut and any branch.
tree: reco
unit: MeV # of the momenta; or GeV
nominal: NOSYS # what %SYS% stands for

# Cuts, weights and branches are expressions, in ROOT's spelling or Python's. Quote one that starts with ! or %.
cut: pass_%SYS%
regions: # they are fitted together, and must not overlap; without this section all events are one region
  two_jets: n_jets_%SYS% == 2
  three_jets: n_jets_%SYS% == 3

branches: # standard name: yours. The lepton needs no entry here, since its branches are lep_pt, lep_eta and so on
  bjet: jet[bjet_index_%SYS%] # reads jet_eta, jet_phi and jet_m at this index
  bjet_pt: jet_pt_%SYS%[bjet_index_%SYS%] # one coordinate whose name breaks the pattern
  specjet: jet[specjet_index_%SYS%] # the spectator jet
  specjet_pt: jet_pt_%SYS%[specjet_index_%SYS%]
  met: met_met_%SYS%
  met_phi: met_phi_%SYS%
  true_lep: MC_lep # the generated particles of the signal
  true_nu: MC_nu
  true_b: MC_b
  true_spec: MC_spec

# neutrino: {m_w: 80.385, m_top: 172.5} # the masses that its momentum is solved with, in GeV

data:
  files: samples/data.root # a path, a pattern such as "data_*.root", or a list of them

simulation: # holds for every sample that does not say otherwise
  weight: weight_mc * weight_pileup * weight_btag_%SYS%
  sum_of_weights: {tree: sumWeights, branch: totalEventsWeighted} # or {histogram: NAME, bin: 1}, or a number

samples:
  tchannel:
    files: samples/tchannel.root
    cross_section: $tchannel
    normalization: free # the factor mu_tchannel on its yield: free, fixed, or a relative uncertainty such as 0.06
    truth: # this makes it the signal
      tree: truth # all generated events, the failing ones too
      match: [runNumber, eventNumber]
      weight: weight_mc # the generator's weight, without scale factors
    # generator: {f1: 0.3036, polarization: 0.9} # if its events were cut when generated; by default this is fitted
  ttbar:
    files: samples/ttbar.root
    cross_section: $ttbar
    normalization: free
  wjets:
    files: samples/wjets.root
    cross_section: $wjets
    normalization: 0.2
    # slices: # in place of files and cross_section, for a sample that was generated in parts
    #   - {files: wjets_light.root, cross_section: 1.2}
    #   - {files: wjets_heavy.root, cross_section: 0.6}
    # l_max: 2 # the order of its shape; by default it is chosen from the events

systematics: # each is one parameter that moves yields and shapes in all regions; a missing side mirrors the other
  jes: {up: JES__1up, down: JES__1down, group: jets} # values of %SYS%; a branch without such a form stays nominal
  jer: {up: JER__1up, group: jets} # a group is one line in the table of errors
  btag: {up: BTAG__1up, down: BTAG__1down}
  luminosity: {normalization: 0.02}
  # pileup: {up: {weight: weight_mc * weight_pileup_up * weight_btag_%SYS%}} # or replace cut, tree or branches
  # shower: {up: {files: samples/ttbar_herwig.root}, samples: ttbar}

intervals: # a parameter that is fixed below floats for its own interval
  - {parameters: [polarization]} # by profile likelihood; two parameters give a region
  - {parameters: [f1_plus], method: cls} # or feldman_cousins

fit:
  angles: $angles # 2, 3, or 4 for the polarisation vector
  form: fractions # or couplings, or wilson
  float: [f1, delta_minus, polarization] # the other decay parameters are fixed at the Standard Model
  # fix: {f1_plus: 0} # or at a value of yours
  # split: [mu_wjets] # parameters of which each region has its own
