import { samplePositions } from '../../crypto/audit/sampling.ts'
import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { InvalidError, present } from '../../crypto/errors.ts'
import { vaultIdSchema } from '../../crypto/ids.ts'
import { decryptionShare, makeCapsule, openCapsule } from '../../crypto/threshold/capsule.ts'
import { drawCoefficients, makeCodeword, rowOfCoefficients } from '../../crypto/threshold/codewords.ts'
import { ciphertextHash } from '../../crypto/threshold/formats.ts'
import { firstBasis } from '../../crypto/threshold/matrix.ts'
import { dealKey } from '../../crypto/threshold/sharing.ts'
import { Dice } from './dice.ts'
import { type Experiment, pairsOf, type Run, stepThrough, type Table, wholeNumber } from './experiment.ts'
import { columnsOf, countOf, proportion, shownRate, sum } from './statistics.ts'

interface Case {
  n: number
  k: number
  v: number
  u: number
  t: number
}

/** For each peer that was asked and holds anything, which of the k ciphertexts it received. */
type Graph = boolean[][]

const sweptPeers = [10, 100, 1000, 10_000]
const maxSweepTrials = 400
const pairingCase: Case = { n: 5, k: 2, v: 2, u: 2, t: 2 }
const pairingTrials = 24

/** Only the asked peers matter, so a ciphertext's v peers are drawn among them alone, one conditional chance each. */
function drawGraph({ n, k, v, u, t }: Case, dice: Dice): Graph {
  const asked = new Set<number>()
  for (let server = 0; server < t; server++) for (const peer of samplePositions(dice.random, n, u)) asked.add(peer)
  const holders = new Map<number, boolean[]>()
  for (let ciphertext = 0; ciphertext < k; ciphertext++) {
    for (let peer = 0, copies = v; peer < asked.size && copies > 0; peer++) {
      if (!dice.chance(copies / (n - peer))) continue
      copies--
      holders.set(peer, (holders.get(peer) ?? new Array<boolean>(k).fill(false)).with(ciphertext, true))
    }
  }
  return [...holders.values()]
}

/** Kuhn's augmenting paths: whether every ciphertext can be matched to a peer of its own. */
function hasFullMatching(graph: Graph, k: number): boolean {
  const matched = new Map<boolean[], number>()
  const augment = (ciphertext: number, visited: Set<boolean[]>): boolean =>
    graph.some((peer) => {
      if (!peer[ciphertext] || visited.has(peer)) return false
      visited.add(peer)
      const rival = matched.get(peer)
      if (rival !== undefined && !augment(rival, visited)) return false
      matched.set(peer, ciphertext)
      return true
    })
  return countOf(k, (ciphertext) => augment(ciphertext, new Set())) === k
}

function hasFullRank(graph: Graph, k: number, dice: Dice): boolean {
  return firstBasis(graph, (received) => rowOfCoefficients(drawCoefficients(received, dice.random)), k) !== undefined
}

function measure(given: Case, trials: number, seed: string, progress?: Run['progress']) {
  const { n, k, v, u, t } = given
  const dice = new Dice(seed, 'retrieval', n, k, v, u, t)
  let matchings = 0
  let disagreements = 0
  const successes = countOf(trials, (trial) => {
    progress?.(trial / trials)
    const graph = drawGraph(given, dice)
    const [byRank, byMatching] = [hasFullRank(graph, k, dice), hasFullMatching(graph, k)]
    matchings += Number(byMatching)
    disagreements += Number(byRank !== byMatching)
    return byRank
  })
  const success = proportion(successes, trials)
  const row = {
    ...given,
    trials,
    ...columnsOf('successRate', success),
    matchingRate: matchings / trials,
    disagreements,
  }
  return { success, row }
}

/** Sends one real capsule through random graphs, and compares opening it with the rank test. */
export function checkAgainstPairings(run: Run, span: [number, number]) {
  const { k, t } = pairingCase
  const dice = new Dice(run.seed, 'pairings')
  const vault = vaultIdSchema.parse(toHex(dice.random(32)))
  const { commitments, shares: keyShares } = dealKey(t, t, dice.random)
  const { id, key, ciphertexts } = makeCapsule(vault, present(commitments[0]), k, dice.random)
  const shares = keyShares.map((share, i) => ({ index: i + 1, share: decryptionShare(vault, id, share) }))
  const known = { vault, id, commitments, ciphertextHashes: ciphertexts.map(ciphertextHash), shares }
  const graphs = Array.from({ length: pairingTrials }, () => drawGraph(pairingCase, dice))
  const trials = stepThrough(run, span, graphs, (graph) => {
    const received = graph.map((has) => ciphertexts.map((ciphertext, i) => (has[i] ? ciphertext : undefined)))
    const found = openCapsule({ ...known, codewords: received.map((own) => makeCodeword(own, dice.random)) }).key
    return { opened: found !== undefined && equalBytes(found, key), fullRank: hasFullRank(graph, k, dice) }
  })
  return {
    ...pairingCase,
    trials: pairingTrials,
    opened: trials.filter(({ opened }) => opened).length,
    disagreements: trials.filter(({ opened, fullRank }) => opened !== fullRank).length,
  }
}

function sweep(swept: 'v' | 'u', trials: number, run: Run, span: [number, number]) {
  const fixed = { k: 8, t: 8, v: 8, u: 4 }
  const cases = pairsOf(sweptPeers, [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048])
    .filter(([n, value]) => value <= n)
    .map(([n, value]) => ({ n, ...fixed, [swept]: value }))
  const rows = stepThrough(run, span, cases, (one) => measure(one, Math.min(trials, maxSweepTrials), run.seed).row)
  const [label, other] =
    swept === 'v'
      ? ['v: peers given each ciphertext', `u = ${fixed.u}`]
      : ['u: peers asked by each key server', `v = ${fixed.v}`]
  const title = `Success by ${swept}, at k = t = ${fixed.k} and ${other}`
  const figure = {
    title: 'The dots show the rank test, and the lines maximum matching.',
    x: { column: swept, label, scale: 'log' as const },
    y: { column: 'successRate', label: 'Success rate' },
    series: 'n',
    theory: 'matchingRate',
  }
  return { name: swept === 'v' ? 'byFanout' : 'byAsked', title, rows, figures: [figure] } satisfies Table
}

export const retrieval: Experiment<Partial<Case> & { trials: number }> = {
  question: "How often do the codewords that key servers fetch give back a vault's capsule?",
  method:
    'Each of k ciphertexts goes to v distinct random peers, and t key servers each ask u distinct random peers. ' +
    "The coefficients and the rank test are the product's. Left out: failures and lies, and the product's second " +
    'request when the rank falls short. With none of n, k, v, u and t given, it also sweeps v and u.',
  settings: {
    n: wholeNumber('storage peers (default: 8)', 1, 100_000),
    k: wholeNumber('ciphertexts in the capsule (default: t, or 3)', 1, 128),
    v: wholeNumber('peers given each ciphertext (default: n)', 1, 100_000),
    u: wholeNumber('peers asked by each key server (default: k)', 1, 100_000),
    t: wholeNumber('key servers (default: k)', 1, 128),
    trials: wholeNumber('trials', 1, 1_000_000, 2000),
  },

  run({ trials, ...given }, run) {
    const { n = 8, k = given.t ?? 3, t = k, v = n, u = Math.min(n, k) } = given
    if (v > n || u > n) throw new InvalidError(`--v and --u count distinct peers, so neither can exceed --n (${n})`)
    const sweeping = Object.values(given).every((value) => value === undefined)
    const { success, row } = measure({ n, k, v, u, t }, trials, run.seed, sweeping ? undefined : run.progress)
    const findings = [`At n = ${n}, k = ${k}, v = ${v}, u = ${u}, t = ${t}, the rank is k in ${shownRate(success)}.`]
    const tables: Table[] = [{ name: 'chosen', title: 'The chosen case', rows: [row] }]
    const rows = [row]
    if (sweeping) {
      const sweeps = [sweep('v', trials, run, [0, 0.3]), sweep('u', trials, run, [0.3, 0.85])]
      const pairings = checkAgainstPairings(run, [0.85, 1])
      rows.push(...sweeps.flatMap((table) => table.rows))
      tables.push(...sweeps, { name: 'pairings', title: 'The rank test against the whole scheme', rows: [pairings] })
      findings.push(
        `Real capsules and the rank test disagree in ${pairings.disagreements} of ${pairings.trials} trials.`,
      )
    }
    const [disagreements, total] = [sum(rows.map((one) => one.disagreements)), sum(rows.map((one) => one.trials))]
    findings.push(`Maximum matching and the rank test disagree in ${disagreements} of ${total} trials.`)
    return { findings, summary: row, tables }
  },
}
