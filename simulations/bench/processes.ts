import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import type { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { present, StrewError } from '../../crypto/errors.ts'

const ticksPerSecond = 100

/** Loaded into a measured command. As it exits, it reports its CPU time, peak memory and socket traffic. */
const probe = `
import { subscribe } from 'node:diagnostics_channel'
import { writeSync } from 'node:fs'
const sockets = []
subscribe('net.client.socket', ({ socket }) => sockets.push(socket))
process.on('exit', () => {
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage()
  const total = (field) => sockets.reduce((sum, socket) => sum + (socket[field] ?? 0), 0)
  const cpuSeconds = (userCPUTime + systemCPUTime) / 1e6
  writeSync(3, JSON.stringify({ cpuSeconds, peakBytes: maxRSS * 1024, sentBytes: total('bytesWritten'), receivedBytes: total('bytesRead') }))
})`

export interface Usage {
  cpuSeconds: number
  peakBytes: number
  sentBytes: number
  receivedBytes: number
}

export interface RunOptions {
  env?: NodeJS.ProcessEnv | undefined
  /** A command to run it under, such as `nsenter`. */
  wrapper?: readonly string[] | undefined
  cwd?: string | undefined
}

const running = new Set<ChildProcess>()
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL')
})

export function start(command: readonly string[], { env, wrapper = [], cwd }: RunOptions = {}): ChildProcess {
  const [program, ...args] = [...wrapper, ...command]
  const child = spawn(present(program), args, {
    env: { ...process.env, ...env },
    cwd,
    stdio: ['pipe', 'pipe', 'pipe', 'pipe'],
  })
  running.add(child)
  child.on('close', () => running.delete(child))
  return child
}

/** Runs a command to its end, and fails unless it succeeds. */
export async function run(command: readonly string[], options?: RunOptions) {
  const startMs = performance.now()
  const child = start(command, options)
  const outputs = Promise.all([1, 2, 3].map((descriptor) => text(child.stdio[descriptor] as Readable)))
  const [code] = await once(child, 'close')
  const seconds = (performance.now() - startMs) / 1000
  const [stdout = '', stderr = '', report = ''] = await outputs
  if (code !== 0) throw new StrewError(`${command.filter((word) => word.length < 200).join(' ')} failed:\n${stderr}`)
  return { seconds, stdout, stderr, report }
}

export const strewCommand = (...args: string[]) => [process.execPath, present(process.argv[1]), ...args]

/** Runs `strew` as a user would, start-up included. */
export async function runMeasured(args: readonly string[], options?: RunOptions) {
  const [node = '', ...rest] = strewCommand(...args)
  const { report, ...outcome } = await run(
    [node, '--import', `data:text/javascript,${encodeURIComponent(probe)}`, ...rest],
    options,
  )
  return { ...outcome, ...(JSON.parse(report) as Usage) }
}

/** Starts a server, and resolves with the first match of `ready` in its output. It is killed when disposed of. */
export async function startServer(command: readonly string[], ready: RegExp, options?: RunOptions) {
  const child = start(command, options)
  const { promise, resolve, reject } = Promise.withResolvers<string>()
  const said: string[] = []
  for (const input of [present(child.stdout), present(child.stderr)]) {
    createInterface({ input }).on('line', (line) => {
      const match = ready.exec(line)
      if (match) resolve(match[0])
      else if (said.length < 20) said.push(line)
    })
  }
  child
    .on('error', reject)
    .on('close', () => reject(new StrewError(`${command.at(-1)} did not start:\n${said.join('\n')}`)))
  return { child, pid: present(child.pid), address: await promise, [Symbol.dispose]: () => void child.kill('SIGKILL') }
}

export function cpuSecondsOf(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1)?.split(' ') ?? []
  return (Number(fields[11]) + Number(fields[12])) / ticksPerSecond
}

export function peakBytesOf(pid: number): number {
  return 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1])
}
