// Mixed work on a real network while peers are killed: `npm run soak -- [MINUTES]`.
// The figures go to standard output as JSON, before they are judged.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { buffer } from 'node:stream/consumers'
import { setTimeout as pause } from 'node:timers/promises'
import { randomBelow, seededRandom } from '../../crypto/random.ts'
import { openClient } from '../../owner-client/index.ts'
import { s3 } from '../../simulations/bench/s3-client.ts'
import { MiB, same } from '../support/bytes.ts'
import { eventually, startDevnet } from '../support/devnet.ts'

const minutes = Number(process.argv[2] ?? 20)
assert.ok(minutes > 0, 'the argument is a number of minutes')
const wantedReconnections = Math.round(25 * minutes)
/** As many as the default vault can do without: two of its five key servers. */
const maxDown = 2
/** A connection that is no longer needed closes after 30 s. */
const settleMs = 45_000
const random = seededRandom('soak')
const note = (...words) => console.error(new Date().toISOString(), ...words)

await using network = await startDevnet({
  storage: 9,
  settings: ['audit.every=2m', 'repair.grace=30s', 'upload.lease=2m'],
})
const me = await network.user()
await me.ok(['vault', 'create', 'soak'])
const key = await me.json(['gateway', 'key', 'create'])
const gateway = me.start(['gateway', '--listen', '127.0.0.1:0'])
process.on('exit', () => gateway.child.kill('SIGKILL'))
let printed = ''
gateway.child.stdout.on('data', (chunk) => (printed += chunk))
const endpoint = await eventually(() => /S3 endpoint: (\S+)/.exec(printed)[1])

/** These are never killed, so whatever they leak adds up. */
const watched = new Map(['storage-1', 'key-1', 'auditor-1'].map((name) => [name, network.peer(name).pid]))
const usageOf = (pid) => ({
  megabytes: Math.round(/VmRSS:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1] * 0.001024),
  files: fs.readdirSync(`/proc/${pid}/fd`).length,
})

/** A stream has two ends, so the peers' counts include those of the gateway. */
async function usage() {
  const all = { gateway: usageOf(gateway.child.pid) }
  for (const [name, pid] of watched) {
    const { openStreams, connectedPeers, connectedClients } = (await network.nodeStatus(name)).daemon
    Object.assign(all, { [name]: { ...usageOf(pid), streams: openStreams, connectedPeers, connectedClients } })
  }
  return all
}

/** Every write that was acknowledged, with the version that it got. */
const acknowledged = []
/** What each path may hold: the last acknowledged write, and any later one that failed. */
const current = new Map()
const newCounts = () => ({ writes: 0, bytes: 0, reads: 0, failedWrites: 0, failedReads: 0 })
const counts = { command: newCounts(), s3: newCounts(), kills: 0, reconnections: 0, failedReconnections: 0 }
const contentOf = ({ seed, size }) => seededRandom(seed)(size)
const ways = {
  command: {
    put: async (path, input) => (await me.json(['put', '-', `soak:${path}`], { input })).version,
    get: async (path) => (await me.ok(['get', `soak:${path}`, '-'])).bytes,
  },
  s3: {
    async put(path, data) {
      const response = await s3(new URL(`/soak/${path}`, endpoint), key, { bytes: data.length, data })
      await buffer(response)
      return Number(response.headers['x-amz-version-id'])
    },
    get: async (path) => buffer(await s3(new URL(`/soak/${path}`, endpoint), key)),
  },
}

function check(path, bytes) {
  if (!current.get(path).some((write) => contentOf(write).equals(bytes))) same(bytes, contentOf(current.get(path)[0]))
}

const failure = (tally, field) => (error) => {
  tally[field]++
  note(field, error.message)
}

async function writeAndRead(way, size) {
  const tally = counts[way]
  const path = `${way}/${randomBelow(random, 100)}`
  const write = { path, size, seed: random(16) }
  current.get(path)?.push(write)
  const version = await ways[way].put(path, contentOf(write)).catch(failure(tally, 'failedWrites'))
  if (version !== undefined) {
    acknowledged.push({ ...write, version })
    current.set(path, [write])
    tally.writes++
    tally.bytes += size
  }
  const bytes = current.has(path) && (await ways[way].get(path).catch(failure(tally, 'failedReads')))
  if (!bytes) return
  check(path, bytes)
  tally.reads++
}

async function work(way, isOver) {
  while (!isOver()) {
    await writeAndRead(way, randomBelow(random, randomBelow(random, 8) === 0 ? 20 * MiB : 100_000))
    await pause(1000)
  }
}

/** A peer boots while the next is killed, so a slow boot does not set the pace. */
async function kill(isOver) {
  const victims = network.status().peers.flatMap(({ name }) => (watched.has(name) ? [] : name))
  const down = new Map()
  const boot = async (name) => {
    await pause(1000 + randomBelow(random, 2000))
    await network.start(name)
    down.delete(name)
  }
  while (!isOver()) {
    const running = victims.filter((name) => !down.has(name))
    const name = running[randomBelow(random, running.length)]
    const { pid } = network.peer(name)
    assert.ok(pid, `${name} has ended by itself`)
    process.kill(pid, 'SIGKILL')
    counts.kills++
    down.set(name, boot(name))
    await pause(3000 + randomBelow(random, 2000))
    if (down.size >= maxDown) await Promise.race(down.values())
  }
  await Promise.all(down.values())
}

/** Only a client that got as far as reading the vault's log counts. */
async function reconnect(endMs) {
  while (counts.reconnections < wantedReconnections && counts.failedReconnections < wantedReconnections) {
    const nextMs = Date.now() + (endMs - Date.now()) / (wantedReconnections - counts.reconnections)
    {
      await using client = await openClient({ home: me.home })
      await client.currentVault('soak').then(() => counts.reconnections++, failure(counts, 'failedReconnections'))
    }
    await pause(Math.max(0, nextMs - Date.now()))
  }
}

async function readEverythingBack() {
  await me.ok(['get', 'soak:', 'all'])
  for (const path of current.keys()) check(path, fs.readFileSync(`${me.cwd}/all/${path}`))
  await using client = await openClient({ home: me.home })
  const vault = await client.vault('soak')
  const readBack = { versions: 0, bytes: 0 }
  for (const write of acknowledged) {
    same(await vault.get(write.path, { version: write.version }), contentOf(write))
    readBack.versions++
    readBack.bytes += write.size
  }
  return readBack
}

const eachWay = (task) => Promise.all(Object.keys(ways).map(task))
const settled = () => pause(settleMs).then(usage)

note('warming up')
const warmUntilMs = Date.now() + 15_000
await eachWay((way) => work(way, () => Date.now() > warmUntilMs))
// A connection opens one stream for each service on first use, and keeps it. So the auditor must have been at work too.
const warmedMs = Date.now()
const isAudited = ({ pieces, lastAudit }) => pieces === 0 || (lastAudit?.by === 'auditor' && lastAudit.atMs > warmedMs)
for (
  const untilMs = warmedMs + 300_000;
  !(await me.json(['status', 'soak'])).peers.every(isAudited);
  await pause(10_000)
)
  assert.ok(Date.now() < untilMs, 'the auditor has not audited every holder')
const before = await settled()

note(`soaking for ${minutes} minutes`)
const startMs = Date.now()
const endMs = startMs + minutes * 60_000
const isOver = () => Date.now() > endMs
const megabytesByMinute = Object.fromEntries(Object.keys(before).map((name) => [name, []]))
const sampling = setInterval(() => {
  for (const [name, pid] of [...watched, ['gateway', gateway.child.pid]])
    megabytesByMinute[name].push(usageOf(pid).megabytes)
  note(JSON.stringify(counts))
}, 60_000).unref()
await Promise.all([eachWay((way) => work(way, isOver)), kill(isOver), reconnect(endMs)])
clearInterval(sampling)
const seconds = Math.round((Date.now() - startMs) / 1000)

note('reading everything back')
const readBack = await readEverythingBack()
await me.ok(['repair', 'soak'])
const audit = await me.json(['audit', 'soak', '--full'])
const after = await settled()
gateway.child.kill()

const secondsPerKill = Math.round((600 * minutes) / counts.kills) / 10
const figures = { minutes, seconds, ...counts, secondsPerKill, readBack, piecesAudited: audit.checked }
console.log(JSON.stringify({ ...figures, before, after, megabytesByMinute }, null, 2))

const faults = Object.keys(before).flatMap((name) => [
  after[name].files > before[name].files + 10 && `${name} has more files and sockets open`,
  after[name].streams > before[name].streams + 10 && `${name} has more streams open`,
  after[name].connectedClients > before[name].connectedClients && `${name} holds connections of clients that left`,
  after[name].megabytes > 1.5 * before[name].megabytes && `${name} has grown`,
])
assert.deepEqual(faults.filter(Boolean), [])
assert.deepEqual([audit.failed, audit.unreachable], [[], []])
assert.equal(counts.reconnections, wantedReconnections)
for (const way of Object.keys(ways))
  assert.ok(counts[way].writes > counts[way].failedWrites, `most ${way} writes failed`)
