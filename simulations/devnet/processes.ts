import { spawn } from 'node:child_process'
import { appendFileSync, closeSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { Socket } from 'node:net'
import { systemCodeOf } from '../../crypto/errors.ts'
import { stopWithinMs } from '../../daemon/lifetime.ts'
import { sleep, systemClock, within } from '../../platform/clock.ts'
import { Budget } from '../../platform/turns.ts'

const pollMs = 10
const endWithinMs = 20_000

/** What tells a process from every other that has had, or will have, its pid. Undefined once it has ended. */
function birthOf(pid: number): string | undefined {
  try {
    // The command's name is in brackets and may hold anything, so fields are counted from its end (proc(5)).
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1')
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ')
    const [state, threads, startTicks] = [fields[0], fields[17], fields[19]]
    // A process keeps its files and locks until its last thread has gone, which may be after it shows as a zombie.
    if ((state === 'Z' || state === 'X') && Number(threads) <= 1) return undefined
    return `${readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()}/${startTicks}`
  } catch (error) {
    if (systemCodeOf(error) === 'ENOENT' || systemCodeOf(error) === 'ESRCH') return undefined
    throw error
  }
}

export interface Launch {
  command: string
  args: readonly string[]
  cwd: string
  logFile: string
  /** Whether the process dies with this one, however this one ends. */
  tethered: boolean
}

// The watcher reads a pipe that only the parent writes to, so it wakes when the parent has gone, even by SIGKILL. It
// then kills its own process group, which can hold no stranger. `exec` leaves the pid to the command itself.
const tether = '(read _ <&3; kill -KILL 0) & exec "$@" 3<&-'

/** A process that is known by a pid file, so that a later command can find it. */
export class RecordedProcess {
  readonly #file: string

  constructor(pidFile: string) {
    this.#file = pidFile
  }

  /** Undefined unless the very process that was recorded still runs. */
  get pid(): number | undefined {
    let text: string
    try {
      text = readFileSync(this.#file, 'latin1')
    } catch (error) {
      if (systemCodeOf(error) === 'ENOENT') return undefined
      throw error
    }
    const [, pid, birth] = /^([1-9]\d{0,8})\n(\S+)\n$/.exec(text) ?? []
    return pid && birthOf(Number(pid)) === birth ? Number(pid) : undefined
  }

  start({ command, args, cwd, logFile, tethered }: Launch): void {
    const log = openSync(logFile, 'a', 0o600)
    const options = { cwd, detached: true }
    const child = tethered
      ? spawn('/bin/sh', ['-c', tether, 'sh', command, ...args], { ...options, stdio: ['ignore', log, log, 'pipe'] })
      : spawn(command, args, { ...options, stdio: ['ignore', log, log] })
    closeSync(log)
    const pipe = child.stdio[3]
    if (pipe instanceof Socket) {
      pipe.on('error', () => pipe.destroy()).unref()
      child.once('exit', () => pipe.destroy())
    }
    if (child.pid) writeFileSync(this.#file, `${child.pid}\n${birthOf(child.pid)}\n`)
    // A process that could not start shows as one that has ended.
    child.on('error', (error) => appendFileSync(logFile, `${error.message}\n`)).unref()
  }

  /** Sends the signal, and returns when the process has ended. SIGKILL follows if it takes over `graceMs`. */
  async end(signal: 'SIGTERM' | 'SIGKILL', graceMs = stopWithinMs): Promise<void> {
    this.#send(signal)
    // A frozen process would not see SIGTERM.
    this.#send('SIGCONT')
    const cancel = systemClock.after(graceMs, () => this.#send('SIGKILL'))
    await within(systemClock, graceMs + endWithinMs, undefined, async (waiting) => {
      while (this.pid) await sleep(systemClock, pollMs, waiting)
    }).finally(cancel)
    rmSync(this.#file, { force: true })
  }

  #send(signal: NodeJS.Signals): void {
    const pid = this.pid
    try {
      if (pid) process.kill(pid, signal)
    } catch (error) {
      if (systemCodeOf(error) !== 'ESRCH') throw error
    }
  }
}

/** Removes a folder when this process ends, however it ends, unless the returned function is called first. */
export function removeAtExit(folder: string): () => Promise<void> {
  // The daemons are killed in the same instant, and one may still write a file under the first attempt.
  const script = 'read _; rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }'
  const child = spawn('/bin/sh', ['-c', script, 'sh', folder], { detached: true, stdio: ['pipe', 'ignore', 'ignore'] })
  const ended = new Promise<void>((resolve) => child.once('exit', () => resolve()).once('error', () => resolve()))
  if (child.stdin instanceof Socket) child.stdin.unref()
  child.unref()
  return () => {
    child.ref()
    child.kill('SIGKILL')
    return ended
  }
}

const oneAtATime = new Budget(1)

/**
 * Runs tasks that start a process or talk to a TPM one at a time. tpm2-tss opens swtpm's socket on another thread and
 * without close-on-exec, so a process started meanwhile would keep it open, and swtpm serves one connection at a time.
 */
export function inTurn<T>(task: () => T | Promise<T>): Promise<T> {
  return oneAtATime.run(1, async () => task())
}
