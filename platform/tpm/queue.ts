import { InvalidError, StrewError, UnavailableError } from '../../crypto/errors.ts'
import { type Clock, systemClock } from '../clock.ts'
import { type Connection, Esys, TpmError } from './esys.ts'
import { createAttestationKey, type LoadedKey } from './keys.ts'
import { loadTss } from './tss.ts'

const defaultTimeoutMs = 20_000
const maxWaitingOperations = 256
/** One may find its handles stale, and the next the TPM full. */
const maxAttempts = 3

export interface TpmOptions {
  clock?: Clock
  /** How long one command may take. */
  timeoutMs?: number
}

/** Gives whole operations the TPM in turn, and a fresh context after one that failed. */
export class TpmQueue {
  readonly #connection: Connection
  #esys: Esys | undefined
  #attestationKey: LoadedKey | undefined
  #last: Promise<unknown> = Promise.resolve()
  #waiting = 0
  #closed = false

  private constructor(connection: Connection) {
    this.#connection = connection
  }

  static async open(tcti: string, { clock = systemClock, timeoutMs = defaultTimeoutMs }: TpmOptions = {}) {
    // The loader also takes names that run a command or load any library.
    if (!/^(device:|swtpm:path=)[^\0]+$/.test(tcti)) {
      throw new InvalidError(`"${tcti}" names no TPM. Use device:/dev/tpmrm0, or swtpm:path=SOCKET for development.`)
    }
    const queue = new TpmQueue({ tss: await loadTss(), tcti, clock, timeoutMs })
    queue.#esys = await Esys.open(queue.#connection)
    return queue
  }

  /** Runs `task` once all before it have ended. */
  async inTurn<T>(task: () => Promise<T>): Promise<T> {
    if (this.#closed) throw new UnavailableError('the connection to the TPM is closed')
    if (this.#waiting >= maxWaitingOperations) throw new UnavailableError('the TPM is busy. Try again shortly.')
    this.#waiting++
    const result = this.#last.then(task).finally(() => this.#waiting--)
    this.#last = result.catch(() => undefined)
    return result
  }

  /** Runs `operation` within a turn. More than one attempt is only for what is safe to repeat. */
  async attempt<T>(operation: (esys: Esys) => Promise<T>, attempts = maxAttempts): Promise<T> {
    let crowded = false
    for (let left = attempts - 1; ; left--) {
      try {
        this.#esys ??= await Esys.open(this.#connection)
        if (crowded) await this.#esys.flushLeftovers()
        return await operation(this.#esys)
      } catch (error) {
        const ownVerdict =
          error instanceof StrewError && !(error instanceof TpmError || error instanceof UnavailableError)
        if (ownVerdict) throw error
        await this.#disconnect()
        // A TPM that restarted refuses the handles from before, and one that is gone is not worth asking again.
        if (left === 0 || !(error instanceof TpmError)) throw error
        crowded = error.outOfSlots
      } finally {
        await this.#esys?.flushAllBut(this.#attestationKey?.handle).catch(() => this.#disconnect())
      }
    }
  }

  run<T>(operation: (esys: Esys) => Promise<T>, attempts?: number): Promise<T> {
    return this.inTurn(() => this.attempt(operation, attempts))
  }

  /** It stays loaded between operations: deriving it takes a chip longer than a quote does. */
  async attestationKey(esys: Esys): Promise<LoadedKey> {
    this.#attestationKey ??= await createAttestationKey(esys)
    return this.#attestationKey
  }

  async #disconnect(): Promise<void> {
    const esys = this.#esys
    this.#esys = undefined
    this.#attestationKey = undefined
    await esys?.close()
  }

  async close(): Promise<void> {
    this.#closed = true
    await this.#last
    await this.#disconnect()
  }
}
