// Mixed work on a real network while peers are killed: `node_modules/.bin/node test/soak/soak.ts [MINUTES]`.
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
const reconnections = Math.round(25 * minutes)
const random = seededRandom('soak')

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
const watched = ['storage-1', 'key-1', 'auditor-1']
const usageOf = (pid) => ({
  megabytes: Math.round(/VmRSS:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1] / 1000),
  files: fs.readdirSync(`/proc/${pid}/fd`).length,
})
const usage = () => ({
  ...Object.fromEntries(watched.map((name) => [name, usageOf(network.peer(name).pid)])),
  gateway: usageOf(gateway.child.pid),
})

/** For each path, the seeds of what it may hold: the last acknowledged write, and any later one that failed. */
const written = new Map()
const counts = { writes: 0, bytes: 0, reads: 0, kills: 0, reconnections: 0, failures: 0 }
const contentOf = ({ seed, size }) => seededRandom(seed)(size)
const ways = {
  command: {
    put: (path, input) => me.ok(['put', '-', `soak:${path}`], { input }),
    get: async (path) => (await me.ok(['get', `soak:${path}`, '-'])).bytes,
  },
  s3: {
    put: async (path, data) => buffer(await s3(new URL(`/soak/${path}`, endpoint), key, { bytes: data.length, data })),
    get: async (path) => buffer(await s3(new URL(`/soak/${path}`, endpoint), key)),
  },
}

function check(path, bytes) {
  const found = written.get(path).find((version) => contentOf(version).equals(bytes))
  if (!found) same(bytes, contentOf(written.get(path)[0]))
}

function failed(error) {
  counts.failures++
  console.error(new Date().toISOString(), error.message)
}

async function work(name, until) {
  while (!until()) {
    const path = `${name}/${randomBelow(random, 100)}`
    const version = {
      seed: random(16),
      size: randomBelow(random, 8) === 0 ? randomBelow(random, 20 * MiB) : randomBelow(random, 100_000),
    }
    written.get(path)?.push(version)
    try {
      await ways[name].put(path, contentOf(version))
      written.set(path, [version])
      counts.writes++
      counts.bytes += version.size
    } catch (error) {
      failed(error)
    }
    const bytes = written.has(path) ? await ways[name].get(path).catch(failed) : undefined
    if (bytes) check(path, bytes)
    if (bytes) counts.reads++
    await pause(1000)
  }
}

async function kill(until) {
  const victims = network.status().peers.filter(({ name }) => !watched.includes(name))
  while (!until()) {
    const { name } = victims[randomBelow(random, victims.length)]
    process.kill(network.peer(name).pid, 'SIGKILL')
    counts.kills++
    await pause(1000 + randomBelow(random, 2000))
    await network.start(name)
    await pause(1000)
  }
}

async function reconnect(endMs) {
  while (counts.reconnections < reconnections) {
    await pause(Math.max(0, (endMs - Date.now()) / (reconnections - counts.reconnections) - 500))
    await using client = await openClient({ home: me.home })
    await client.currentVault('soak').catch(failed)
    counts.reconnections++
  }
}

const settled = async () => {
  await pause(20_000)
  return usage()
}
const warmUntilMs = Date.now() + 15_000
await Promise.all(Object.keys(ways).map((name) => work(name, () => Date.now() > warmUntilMs)))
const before = await settled()
const endMs = Date.now() + minutes * 60_000
const isOver = () => Date.now() > endMs
await Promise.all([work('command', isOver), work('s3', isOver), kill(isOver), reconnect(endMs)])

await me.ok(['get', 'soak:', 'all'])
for (const path of written.keys()) check(path, fs.readFileSync(`${me.cwd}/all/${path}`))
await me.ok(['repair', 'soak'])
assert.deepEqual((await me.json(['audit', 'soak', '--full'])).failed, [])
const after = await settled()
console.log(JSON.stringify({ minutes, ...counts, files: written.size, before, after }, null, 2))
for (const name of Object.keys(before)) {
  assert.ok(after[name].files <= before[name].files + 10, `${name} has more files and sockets open`)
  assert.ok(after[name].megabytes <= 1.5 * before[name].megabytes, `${name} has grown`)
}
gateway.child.kill()
