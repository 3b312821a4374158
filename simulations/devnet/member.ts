import { existsSync, mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { parse, stringify, type TomlTable } from 'smol-toml'
import type * as z from 'zod'
import { StrewError, UnavailableError } from '../../crypto/errors.ts'
import { askDaemon, NotRunningError } from '../../daemon/control.ts'
import { lockFolder } from '../../network/authority/folder-lock.ts'
import { packageRoot } from '../../network/authority/release.ts'
import { sleep, systemClock, within } from '../../platform/clock.ts'
import { systemDisk } from '../../platform/disk.ts'
import { makeRoomToStart } from '../../platform/reserve.ts'
import { readTextFile } from '../../platform/text-file.ts'
import { inTurn, RecordedProcess } from './processes.ts'

const readyWithinMs = 120_000
const pollMs = 50
const shownLogLines = 8

/** One daemon of a development network, a peer's or the authority's, with its configuration and its log. */
export class Member {
  readonly name: string
  readonly dir: string
  readonly logFile: string
  readonly process: RecordedProcess
  readonly #runFolder: string
  readonly #configFile: string
  #logStart = 0

  constructor(root: string, name: string, configFile: string) {
    this.name = name
    this.#configFile = join(root, configFile)
    this.dir = dirname(this.#configFile)
    this.#runFolder = join(root, 'run', name)
    this.logFile = join(this.#runFolder, 'log')
    this.process = new RecordedProcess(join(this.#runFolder, 'pid'))
  }

  /** Held while the member starts, so that two commands cannot both start it. */
  lock(): Disposable {
    return lockFolder(systemDisk(this.#runFolder), `another command is starting ${this.name}`)
  }

  /** Changes some settings, and keeps those that someone else wrote. The caller has checked that the file parses. */
  async configure(changes: TomlTable): Promise<void> {
    const file = this.#configFile
    const before = existsSync(file) ? parse(await readTextFile(file, 'the configuration')) : {}
    mkdirSync(this.dir, { recursive: true, mode: 0o700 })
    await makeRoomToStart(systemDisk(this.dir))
    writeFileSync(`${file}.new`, stringify({ ...before, ...changes }))
    renameSync(`${file}.new`, file)
  }

  /** Runs `strew ARGS --dir DIR` from the bundle, under this very Node, so that the pid is the daemon's own. */
  launch(args: readonly string[], tethered: boolean): Promise<void> {
    this.#logStart = statSync(this.logFile, { throwIfNoEntry: false })?.size ?? 0
    const launch = {
      command: process.execPath,
      args: [join(packageRoot, 'bin', 'strew.js'), ...args, '--dir', this.dir],
      cwd: this.dir,
      logFile: this.logFile,
      tethered,
    }
    return inTurn(() => this.process.start(launch))
  }

  #failure(what: string): string {
    const log = readFileSync(this.logFile).subarray(this.#logStart).toString().trim().split('\n')
    const lines = log.slice(-shownLogLines).map((line) => `  ${line}`)
    return [`${this.name} ${what}. The end of ${this.logFile}:`, ...lines].join('\n')
  }

  /** The daemon's answer to `ready`, once it has one. */
  async ready<T>(schema: z.ZodType<T>): Promise<T> {
    try {
      return await within(systemClock, readyWithinMs, undefined, async (signal) => {
        for (; this.process.pid; await sleep(systemClock, pollMs, signal)) {
          try {
            return await askDaemon(this.dir, { command: 'ready' }, schema, signal)
          } catch (error) {
            if (!(error instanceof NotRunningError)) throw error
          }
        }
        throw new StrewError(this.#failure('ended as it started'))
      })
    } catch (error) {
      throw error instanceof UnavailableError
        ? new UnavailableError(this.#failure(`is not ready: ${error.message}`))
        : error
    }
  }
}
