import { createReadStream } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { setTimeout as pause } from 'node:timers/promises'
import { DamagedError, present } from '../../../crypto/errors.ts'
import { formatSize } from '../../../platform/quantities.ts'
import { peakBytesOf, run, startServer, strewCommand } from '../processes.ts'
import { medianOf, megabytes, rate, result, time } from '../results.ts'
import { type Case, Rig, type Sample } from '../rig.ts'
import { kernelSeconds } from './kernel.ts'

type Outcome = Awaited<ReturnType<Rig['strew']>>

async function wireSeconds(bytes: number): Promise<{ seconds: number }> {
  using sink = await startServer(strewCommand('bench-worker', 'wire-receive'), /^\/ip4.*/)
  return { seconds: Number((await run(strewCommand('bench-worker', 'wire-send', sink.address, String(bytes)))).stdout) }
}

async function putAndGet(rig: Rig, sample: Sample, coding: 'relayed' | 'independent' = 'relayed') {
  await using vault = await rig.vault({ coding })
  const put = await rig.strew(['put', sample.path, `${vault.name}:a`])
  if (put.stderr !== '') throw new DamagedError(`the put was not a healthy one:\n${put.stderr}`)
  return { put, get: await rig.get(`${vault.name}:a`, sample) }
}

export const bulk: Case = async function* ({ sizeBytes, runs }) {
  await using rig = await Rig.start()
  const sample = await rig.sample(sizeBytes)
  const [wire, puts, gets, independent]: [{ seconds: number }[], Outcome[], Outcome[], Outcome[]] = [[], [], [], []]
  for (let i = 0; i < runs; i++) {
    wire.push(await wireSeconds(sizeBytes))
    const { put, get } = await putAndGet(rig, sample)
    puts.push(put)
    gets.push(get)
    independent.push((await putAndGet(rig, sample, 'independent')).put)
  }
  const size = formatSize(sizeBytes)
  const baseline = rate('W', sizeBytes, medianOf(wire, 'seconds'))
  const speed = (name: string, outcomes: Outcome[], atLeast?: number) =>
    result(rate(name, sizeBytes, medianOf(outcomes, 'seconds')), {
      baseline,
      target: atLeast ? { atLeast } : undefined,
      cpuSeconds: medianOf(outcomes, 'cpuSeconds'),
    })
  yield speed(`put ${size}`, puts, 0.25)
  yield speed(`put ${size}, independent coding`, independent)
  yield speed(`get ${size}`, gets, 0.6)
  const putCpu = time("a put's CPU", medianOf(puts, 'cpuSeconds'))
  yield result(time('the coding in that put', await kernelSeconds(sizeBytes)), {
    baseline: putCpu,
    target: { atMost: 0.05 },
  })
  const traffic = { baseline: megabytes('the file', sizeBytes), target: { atMost: 1.05 } }
  yield result(megabytes('sent by the client on put', medianOf(puts, 'sentBytes')), traffic)
  yield result(megabytes('received by the client on get', medianOf(gets, 'receivedBytes')), traffic)

  await using vault = await rig.vault()
  await rig.strew(['put', sample.path, `${vault.name}:a`])
  const first = Math.floor(sizeBytes / 2)
  const { receivedBytes } = await rig.strew([
    'get',
    `${vault.name}:a`,
    rig.path('range'),
    '--range',
    `${first}-${first + 4095}`,
  ])
  const expected = Buffer.concat(
    await Array.fromAsync(createReadStream(sample.path, { start: first, end: first + 4095 })),
  )
  if (!expected.equals(await readFile(rig.path('range')))) throw new DamagedError('the range came back wrong')
  yield result(
    { name: 'received for a 4 KiB range, by a cold client', value: receivedBytes / 1024, unit: 'KiB' },
    { target: { atMost: 256 } },
  )
}

/** Runs `work` with a storage peer stopped by SIGSTOP from `afterMs` on. */
async function whileFrozen(rig: Rig, afterMs: number, work: () => Promise<Outcome>): Promise<Outcome> {
  const pid = present(rig.peers.find(({ name }) => name === 'storage-3')?.pid)
  const freezing = pause(afterMs).then(() => process.kill(pid, 'SIGSTOP'))
  if (afterMs === 0) await freezing
  try {
    return await work()
  } finally {
    await freezing
    process.kill(pid, 'SIGCONT')
    // Lets the home folder's list of peers learn that it is back.
    await rig.strew(['peers'])
  }
}

export const faults: Case = async function* ({ sizeBytes, runs }) {
  await using rig = await Rig.start()
  const sample = await rig.sample(sizeBytes)
  const outcomes = new Map<string, Outcome[]>()
  const note = (name: string, outcome: Outcome) => outcomes.set(name, [...(outcomes.get(name) ?? []), outcome])
  const off = ['storage-1', 'storage-2', 'storage-3', 'storage-4']
  for (let i = 0; i < runs; i++) {
    await using healthy = await rig.vault()
    const remote = `${healthy.name}:a`
    const [put, get] = [await rig.strew(['put', sample.path, remote]), await rig.get(remote, sample)]
    note('put', put)
    note('get', get)
    for (const [when, share] of [
      ['before', 0],
      ['during', 1 / 3],
    ] as const) {
      await using vault = await rig.vault()
      note(
        `put, a peer frozen ${when}`,
        await whileFrozen(rig, 1000 * share * put.seconds, () => rig.strew(['put', sample.path, `${vault.name}:a`])),
      )
      await rig.get(`${vault.name}:a`, sample)
      note(
        `get, a peer frozen ${when}`,
        await whileFrozen(rig, 1000 * share * get.seconds, () => rig.get(remote, sample)),
      )
    }
    await Promise.all(off.map((name) => rig.devnet.stop(name)))
    note('down', await rig.get(remote, sample))
    await rig.devnet.up()
    await rig.strew(['peers'])
  }
  const of = (name: string, key: 'seconds' | 'cpuSeconds' = 'seconds') => medianOf(present(outcomes.get(name)), key)
  yield result(rate('get, 4 storage peers down', sizeBytes, of('down')), {
    baseline: rate('healthy', sizeBytes, of('get')),
    target: { atLeast: 0.8 },
    cpuSeconds: of('down', 'cpuSeconds'),
  })
  for (const name of [...outcomes.keys()].filter((key) => key.includes('frozen')).sort()) {
    yield result(time(name, of(name)), {
      baseline: time('healthy', of(name.slice(0, 3))),
      target: { atMost: 1.5 },
      cpuSeconds: of(name, 'cpuSeconds'),
    })
  }
}

export const memory: Case = async function* ({ sizeBytes }) {
  await using rig = await Rig.start()
  for (const bytes of [sizeBytes / 4, 2.5 * sizeBytes].map(Math.round)) {
    const { put, get } = await putAndGet(rig, await rig.sample(bytes))
    const peers = Math.max(...rig.peers.map(({ pid }) => peakBytesOf(present(pid))))
    yield result(megabytes(`client's peak memory, ${formatSize(bytes)}`, Math.max(put.peakBytes, get.peakBytes)), {
      target: { atMost: 300 },
    })
    yield result(megabytes(`largest peer's peak memory, ${formatSize(bytes)}`, peers), { target: { atMost: 200 } })
  }
}
