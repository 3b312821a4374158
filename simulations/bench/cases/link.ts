import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { promisify } from 'node:util'
import { messageOf, present, StrewError } from '../../../crypto/errors.ts'
import { formatSize } from '../../../platform/quantities.ts'
import { run, start, startServer, strewCommand } from '../processes.ts'
import { medianOf, type Result, rate, result } from '../results.ts'
import { type Case, Rig } from '../rig.ts'

const roundTripMs = 50
/** Long enough that round trips, not work, decide the time. */
const countingRoundTripMs = 200
const ownNetwork = ['unshare', '--user', '--map-root-user', '--net']

const shell = (script: string, wrapper: string[] = []) =>
  run(['sh', '-ec', script], { wrapper, env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` } })

const endOfLink = (device: string, address: string, peer: string) => `
  ip link set ${device} mtu 9000 up
  ip address add ${address} peer ${peer} dev ${device}
  echo 1 > /proc/sys/net/ipv4/conf/${device}/route_localnet
  tc qdisc add dev ${device} root tbf rate 100mbit burst 64kb latency 100ms`

/** Runs in a network namespace of its own. The client gets another, whose way to 127.0.0.1 is the slow link. */
export const insideNamespace: Case = async function* ({ sizeBytes, runs }) {
  await shell('ip link set lo up')
  using clientSide = await startServer(['unshare', '--net', 'sh', '-c', 'echo ready; exec cat'], /ready/)
  using cable = await startServer(strewCommand('bench-worker', 'cable', 'near', 'far'), /ready/)
  const wrapper = ['nsenter', '--net', '--target', String(clientSide.pid)]
  await shell(`ip link set far netns ${clientSide.pid}; ${endOfLink('near', '10.0.0.1', '10.0.0.2')}`)
  await shell(`${endOfLink('far', '10.0.0.2', '10.0.0.1')}; ip route add 127.0.0.1 via 10.0.0.1 src 10.0.0.2`, wrapper)
  const setRoundTrip = (ms: number) => cable.child.stdin?.write(`${ms}\n`)

  await using rig = await Rig.start()
  using sink = await startServer(strewCommand('bench-worker', 'http-receive'), /^http.*/)
  const sample = await rig.sample(Math.round(sizeBytes / 4))
  const transfer = async (delayMs: number) => {
    setRoundTrip(delayMs)
    await using vault = await rig.vault()
    const put = await rig.strew(['put', sample.path, `${vault.name}:a`], { wrapper })
    return { put: put.seconds, get: (await rig.get(`${vault.name}:a`, sample, { wrapper })).seconds }
  }
  const [near, far, plain] = [[], [], []] as [
    Record<'put' | 'get', number>[],
    Record<'put' | 'get', number>[],
    { put: number }[],
  ]
  for (let i = 0; i < runs; i++) {
    far.push(await transfer(roundTripMs))
    near.push(await transfer(0))
    plain.push({
      put: Number(
        (await run(strewCommand('bench-worker', 'http-send', sink.address, sample.path, sample.sha256), { wrapper }))
          .stdout,
      ),
    })
  }
  const size = formatSize(sample.bytes)
  const http = rate('plain HTTP', sample.bytes, medianOf(plain, 'put'))
  yield result(rate(`put ${size} at 100 Mbit/s`, sample.bytes, medianOf(near, 'put')), {
    baseline: http,
    target: { atLeast: 0.9 },
  })
  for (const verb of ['put', 'get'] as const) {
    const baseline = rate('no delay', sample.bytes, medianOf(near, verb))
    yield result(rate(`${verb} ${size} at 100 Mbit/s and ${roundTripMs} ms`, sample.bytes, medianOf(far, verb)), {
      baseline,
      target: { atLeast: 0.8 },
    })
  }

  const { name } = await rig.vault()
  const smallCalls = async (delayMs: number): Promise<Record<'put' | 'get', number>> => {
    setRoundTrip(delayMs)
    return JSON.parse((await rig.strew(['bench-worker', 'open-client', name], { wrapper })).stdout)
  }
  const [quick, slow] = [await smallCalls(0), await smallCalls(countingRoundTripMs)]
  for (const [verb, atMost] of [
    ['get', 2],
    ['put', 5],
  ] as const) {
    const value = Math.round((1000 * (slow[verb] - quick[verb])) / countingRoundTripMs)
    yield result({ name: `open client, ${verb} 4 KiB`, value, unit: 'round trips' }, { target: { atMost } })
  }
}

export const link: Case = async function* ({ sizeBytes, runs }) {
  await promisify(execFile)('unshare', [
    ...ownNetwork.slice(1),
    'sh',
    '-c',
    'PATH=$PATH:/usr/sbin:/sbin; ip link && tc qdisc && : < /dev/net/tun',
  ]).catch((error: unknown) => {
    throw new StrewError(`it needs user namespaces, /dev/net/tun and iproute2: ${messageOf(error).split('\n')[1]}`)
  })
  const child = start(strewCommand('bench-worker', 'link', String(sizeBytes), String(runs)), { wrapper: ownNetwork })
  const [complaint, closed] = [text(present(child.stderr)), once(child, 'close')]
  for await (const line of createInterface({ input: present(child.stdout) })) yield JSON.parse(line) as Result
  if ((await closed)[0] !== 0) throw new StrewError(await complaint)
}
