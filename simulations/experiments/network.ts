import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { sleep, systemClock } from '../../network/clock.ts'
import { rankPeers } from '../../network/placement.ts'
import { Dice } from './dice.ts'
import { type Experiment, type Figure, wholeNumber } from './experiment.ts'
import type { MemoryNetwork } from './memory-network.ts'
import { columnsOf, mean, proportion, shown, sum } from './statistics.ts'

const settings = {
  peers: wholeNumber('peers at the end; the network is also measured at a tenth of that', 10, 1000, 200),
  clients: wholeNumber('new clients that each place segments and look up a record', 2, 200, 20),
  settle: wholeNumber('seconds that idle connections get to close before they are counted', 0, 600, 40),
}
type Settings = Record<keyof typeof settings, number>

const piecesPerSegment = 8
const segmentsPerClient = 250
/** Up to this size nearly every connection is to a neighbour, and so is not closed however long one waits. */
const allNeighbours = 20
/** The joins that stand for a size. */
const lastJoins = 10

interface Join {
  peers: number
  joinMs: number
  handshakes: number
}

async function timed<T>(work: () => Promise<T>): Promise<[T, number]> {
  const startMs = systemClock.elapsed()
  return [await work(), systemClock.elapsed() - startMs]
}

/** A new client ranks the peers that it has heard of for some segments, and then looks up a fresh record. */
async function visit(network: MemoryNetwork, dice: Dice, pieces: Map<PeerId, number>) {
  const topic = toHex(dice.random(16))
  const provider = present(network.peers[dice.below(network.peers.length)]).host
  await provider.directory.provide(topic)
  const client = await network.addClient()
  const { directory } = client.host
  const ready = await directory.ready('storage', piecesPerSegment)
  const readyHandshakes = client.handshakes
  const [found, lookupMs] = await timed(() => directory.providers(topic))
  const lookupHandshakes = client.handshakes - readyHandshakes
  await client.host.stop()
  for (let segment = 0; segment < segmentsPerClient; segment++) {
    for (const { id } of rankPeers(ready, toHex(dice.random(16))).slice(0, piecesPerSegment))
      pieces.set(id, (pieces.get(id) ?? 0) + 1)
  }
  return {
    listed: ready.length,
    readyHandshakes,
    lookupMs,
    lookupHandshakes,
    found: found.includes(provider.transport.self),
  }
}

async function measure(network: MemoryNetwork, joins: readonly Join[], { clients, settle }: Settings, dice: Dice) {
  const { peers } = network
  if (peers.length > allNeighbours) await sleep(systemClock, settle * 1000)
  const connections = peers.map(({ host }) => host.connections().length)
  const pieces = new Map(peers.map(({ host }) => [host.transport.self, 0]))
  const visits: Awaited<ReturnType<typeof visit>>[] = []
  while (visits.length < clients) visits.push(await visit(network, dice, pieces))
  const loads = [...pieces.values()].map((count) => (count * peers.length) / sum([...pieces.values()]))
  const over = (name: Exclude<keyof (typeof visits)[number], 'found'>) => mean(visits.map((one) => one[name]))
  return {
    peers: peers.length,
    ...columnsOf('joinMs', mean(joins.slice(-lastJoins).map(({ joinMs }) => joinMs))),
    ...columnsOf('joinHandshakes', mean(joins.slice(-lastJoins).map(({ handshakes }) => handshakes))),
    ...columnsOf('connections', mean(connections)),
    mostConnections: Math.max(...connections),
    bootstrapConnections: present(connections[0]),
    ...columnsOf('found', proportion(visits.filter(({ found }) => found).length, clients)),
    ...columnsOf('lookupMs', over('lookupMs')),
    ...columnsOf('lookupHandshakes', over('lookupHandshakes')),
    readyHandshakes: over('readyHandshakes').value,
    listedToClient: over('listed').value,
    loadSpread: Math.sqrt(sum(loads.map((load) => (load - 1) ** 2)) / loads.length),
    mostLoad: Math.max(...loads),
    leastLoad: Math.min(...loads),
  }
}

const byPeers = (title: string, column: string, label: string, scale?: 'point'): Figure => ({
  title,
  x: { column: 'peers', label: 'Peers', ...(scale && { scale }) },
  y: { column, label },
})

export const network: Experiment<Settings> = {
  question: 'What grows on one peer or client as the network does?',
  method:
    "The product's libp2p hosts, with Noise, the attested handshake, the address book, Kademlia and placement, in " +
    'one process on the memory transport. Peers join one at a time through one bootstrap peer. A key in memory signs ' +
    "the quotes in the TPM's place, and they are verified in full. It runs on the real clock, so the seed fixes the " +
    'keys and topics, but times and counts differ a little between runs. A time is the work of all hosts on one ' +
    'core. Left out: latency, the slowness of a real TPM, churn and stored data.',
  onOwnThread: true,
  settings,

  async run(given, run) {
    const { MemoryNetwork } = await import('./memory-network.ts')
    await using hosts = new MemoryNetwork(new Dice(run.seed, 'network', 'keys').random)
    const joins: Join[] = []
    const sizes = []
    for (const size of [Math.max(piecesPerSegment, Math.round(given.peers / 10)), given.peers]) {
      while (hosts.peers.length < size) {
        const [{ handshakes }, joinMs] = await timed(() => hosts.addPeer())
        joins.push({ peers: hosts.peers.length, joinMs, handshakes })
        run.progress((0.9 * hosts.peers.length) / given.peers)
      }
      sizes.push(await measure(hosts, joins, given, new Dice(run.seed, 'network', size)))
    }
    return {
      findings: sizes.map(
        (row) =>
          `With ${row.peers} peers a join takes ${Math.round(row.joinMs)} ms and ${shown(row.joinHandshakes)} ` +
          `handshakes, and a peer keeps ${shown(row.connections)} connections (at most ${row.mostConnections}). ` +
          `${Math.round(100 * row.found)}% of lookups succeed, in ${Math.round(row.lookupMs)} ms. ` +
          `Peers get from ${row.leastLoad.toFixed(2)} to ${row.mostLoad.toFixed(2)} times their share of pieces.`,
      ),
      summary: present(sizes.at(-1)),
      tables: [
        {
          name: 'sizes',
          title: 'At each size',
          rows: sizes,
          figures: [byPeers('Connections that a peer keeps', 'connections', 'Connections', 'point')],
        },
        {
          name: 'joins',
          title: 'Each join',
          rows: joins.map((join) => ({ ...join })),
          figures: [
            byPeers('Handshakes that a joining peer makes', 'handshakes', 'Handshakes'),
            byPeers('Time to join', 'joinMs', 'Milliseconds'),
          ],
        },
      ],
    }
  },
}
