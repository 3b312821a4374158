import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { KnownPeer } from '../../network/directory.ts'
import { alive, call } from '../../network/rpc.ts'
import { type Clock, sleep } from '../../platform/clock.ts'
import { rankPeers } from '../../protocol/placement.ts'
import { Dice } from './dice.ts'
import { type Experiment, type Figure, type Run, type Table, wholeNumber } from './experiment.ts'
import type { MemoryNetwork } from './memory-network.ts'
import { columnsOf, mean, proportion, shown, sum } from './statistics.ts'
import { inVirtualTime } from './virtual-time.ts'

const settings = {
  peers: wholeNumber('peers at the end; the network is also measured at a tenth of that', 10, 1000, 200),
  clients: wholeNumber('new clients that each place segments and look up a record', 2, 200, 20),
  settle: wholeNumber('seconds that idle connections get to close before they are counted', 0, 600, 45),
  latency: wholeNumber('milliseconds that a message takes, one way', 0, 200, 25),
  quote: wholeNumber('milliseconds that a TPM takes for a quote', 0, 1000, 200),
}
type Settings = Record<keyof typeof settings, number>

const piecesPerSegment = 8
const segmentsPerList = 250
const arrivalEveryMs = 500
const upload = { rounds: 4, roundMs: 15_000 }
/** The joins that stand for a size. */
const lastJoins = 10

type Join = Record<'peers' | 'joinMs' | 'handshakes', number>
type Visit = Awaited<ReturnType<typeof visit>>

async function timed<T>(clock: Clock, work: () => Promise<T>): Promise<[T, number]> {
  const startMs = clock.elapsed()
  return [await work(), clock.elapsed() - startMs]
}

/** Starts one after another, whether or not the one before has ended. */
function arrivals<T>(clock: Clock, count: number, start: () => Promise<T>): Promise<T[]> {
  return Promise.all(Array.from({ length: count }, (_, i) => sleep(clock, i * arrivalEveryMs).then(start)))
}

const holdersFrom = (ready: readonly KnownPeer[], dice: Dice) =>
  rankPeers(ready, toHex(dice.random(16))).slice(0, piecesPerSegment)

/** A new client gets its list of ready peers, looks up a fresh record, and then keeps the list warm as an upload does. */
async function visit(network: MemoryNetwork, dice: Dice) {
  const { clock, peers } = network
  const topic = toHex(dice.random(16))
  const provider = present(peers[dice.below(peers.length)]).host
  await provider.directory.provide(topic)
  const client = await network.addClient()
  const { directory, transport } = client.host
  const ready = () => directory.ready('storage', piecesPerSegment)
  const [firstList, readyMs] = await timed(clock, ready)
  const readyHandshakes = client.handshakes
  const [providers, lookupMs] = await timed(clock, () => directory.providers(topic))
  const lookupHandshakes = client.handshakes - readyHandshakes
  for (let round = 0; round < upload.rounds; round++) {
    const [holder] = holdersFrom(await ready(), dice)
    await call({ clock, directory, transport }, present(holder).id, alive, {})
    await sleep(clock, upload.roundMs)
  }
  const laterList = await ready()
  await client.host.stop()
  const found = providers.includes(provider.transport.self)
  return { firstList, laterList, readyMs, readyHandshakes, lookupMs, lookupHandshakes, found }
}

/** Each peer's pieces against an even share, when each of `lists` places as many segments. */
function placement({ peers }: MemoryNetwork, list: string, lists: readonly KnownPeer[][], dice: Dice) {
  const pieces = new Map<PeerId, number>(peers.map(({ host }) => [host.transport.self, 0]))
  for (const ready of lists) {
    for (let segment = 0; segment < segmentsPerList; segment++)
      for (const { id } of holdersFrom(ready, dice)) pieces.set(id, present(pieces.get(id)) + 1)
  }
  const segments = lists.length * segmentsPerList
  const loads = [...pieces.values()].map((count) => (count * peers.length) / (segments * piecesPerSegment))
  const listed = mean(lists.map(({ length }) => length)).value
  // A fair list has a peer with chance listed / peers, and a segment then picks it with chance 8 / listed.
  const fromLists = (peers.length / listed - 1) / lists.length
  const fromSegments = (peers.length / piecesPerSegment - peers.length / listed) / segments
  const row = {
    peers: peers.length,
    list,
    listed,
    spread: Math.sqrt(sum(loads.map((load) => (load - 1) ** 2)) / loads.length),
    spreadByChance: Math.sqrt(fromLists + fromSegments),
    leastLoad: Math.min(...loads),
    mostLoad: Math.max(...loads),
    bootstrapLoad: present(loads[0]),
  }
  return { row, loads: loads.sort((a, b) => a - b).map((load, i) => ({ list, rank: i + 1, load })) }
}

async function measure(network: MemoryNetwork, joins: readonly Join[], { clients, settle }: Settings, dice: Dice) {
  const { clock, peers } = network
  await sleep(clock, 1000 * settle)
  const connections = peers.map(({ host }) => host.connections().length)
  const visits = await arrivals(clock, clients, () => visit(network, dice))
  const each = <Name extends keyof Visit>(name: Name) => visits.map((one) => one[name])
  const latest = joins.slice(-lastJoins)
  const size = {
    peers: peers.length,
    ...columnsOf('joinMs', mean(latest.map(({ joinMs }) => joinMs))),
    ...columnsOf('joinHandshakes', mean(latest.map(({ handshakes }) => handshakes))),
    ...columnsOf('connections', mean(connections)),
    mostConnections: Math.max(...connections),
    bootstrapConnections: present(connections[0]),
    ...columnsOf('found', proportion(each('found').filter(Boolean).length, clients)),
    ...columnsOf('lookupMs', mean(each('lookupMs'))),
    ...columnsOf('lookupHandshakes', mean(each('lookupHandshakes'))),
    ...columnsOf('readyMs', mean(each('readyMs'))),
    readyHandshakes: mean(each('readyHandshakes')).value,
  }
  const first = placement(network, 'at first', each('firstList'), dice)
  return { size, first, later: placement(network, 'after a minute', each('laterList'), dice) }
}

async function grow(network: MemoryNetwork, given: Settings, run: Run) {
  const { clock } = network
  const { peers } = given
  const joins: Join[] = []
  const join = async () => {
    const [{ handshakes }, joinMs] = await timed(clock, () => network.addPeer())
    joins.push({ peers: network.peers.length, joinMs, handshakes })
    run.progress((0.8 * joins.length) / peers)
  }
  await network.addPeer()
  const stages = []
  for (const size of [Math.max(piecesPerSegment, Math.round(peers / 10)), peers]) {
    await arrivals(clock, size - network.peers.length, join)
    stages.push(await measure(network, joins, given, new Dice(run.seed, 'network', size)))
  }
  return { joins, stages }
}

type Grown = Awaited<ReturnType<typeof grow>>

function tablesOf({ joins, stages }: Grown): Table[] {
  const { size, first, later } = present(stages.at(-1))
  const byPeers = (title: string, column: string, label: string): Figure => ({
    title,
    x: { column: 'peers', label: 'Peers that have joined' },
    y: { column, label },
  })
  const loads: Figure = {
    title: "A peer's pieces, by the age of the clients' lists",
    x: { column: 'rank', label: 'Peers, from the least loaded to the most' },
    y: { column: 'load', label: 'Times an even share' },
    series: 'list',
  }
  return [
    { name: 'sizes', title: 'At each size', rows: stages.map(({ size }) => size) },
    {
      name: 'joins',
      title: 'Each join',
      rows: joins,
      figures: [
        byPeers('Handshakes that a joining peer makes', 'handshakes', 'Handshakes'),
        byPeers('Time to join', 'joinMs', 'Milliseconds'),
      ],
    },
    {
      name: 'placement',
      title: 'Evenness of placement',
      rows: stages.flatMap(({ first, later }) => [first.row, later.row]),
    },
    { name: 'loads', title: `Each of ${size.peers} peers`, rows: [...first.loads, ...later.loads], figures: [loads] },
  ]
}

function findingsOf({ size, first, later }: Grown['stages'][number]): string[] {
  const percent = (share: number) => `${Math.round(100 * share)}%`
  const evenness = ({ row }: typeof first) =>
    `a client lists ${Math.round(row.listed)} ${row.list}, and loads spread by ${percent(row.spread)} ` +
    `(${percent(row.spreadByChance)} by chance)`
  return [
    `With ${size.peers} peers a join takes ${Math.round(size.joinMs)} ms and ${shown(size.joinHandshakes)} ` +
      `handshakes, and a peer keeps ${Math.round(size.connections)} connections (at most ${size.mostConnections}). ` +
      `${percent(size.found)} of lookups succeed, in ${Math.round(size.lookupMs)} ms.`,
    `Of those ${size.peers}, ${evenness(first)}; ${evenness(later)}.`,
  ]
}

export const network: Experiment<Settings> = {
  question: 'What grows on one peer or client as the network does?',
  method:
    "The product's libp2p hosts, with Noise, the attested handshake, the address book, Kademlia and placement, in " +
    'one process on the memory transport. Two peers or clients a second arrive through one bootstrap peer. A key in ' +
    "memory signs the quotes in the TPM's place, and they are verified in full. The clock is virtual: a time is made " +
    "of latency, quotes and the product's own waits. A spread is the standard deviation of the peers' loads, and " +
    '"by chance" is what fair random lists of that length would give. Left out: the time that computing takes, ' +
    "bandwidth, TCP's own handshake, lost messages, churn and stored data.",
  onOwnThread: true,
  settings,

  async run(given, run) {
    const { MemoryNetwork } = await import('./memory-network.ts')
    const delays = { latencyMs: given.latency, quoteMs: given.quote }
    const grown = await inVirtualTime(new Dice(run.seed, 'network', 'libp2p'), async (clock) => {
      await using hosts = new MemoryNetwork(clock, new Dice(run.seed, 'network', 'keys').random, delays)
      return await grow(hosts, given, run)
    })
    const summary = present(grown.stages.at(-1)).size
    return { findings: grown.stages.flatMap(findingsOf), summary, tables: tablesOf(grown) }
  },
}
