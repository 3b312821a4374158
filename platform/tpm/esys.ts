import { closeSync, openSync } from 'node:fs'
import { basename, dirname } from 'node:path'
import { hexCode, Reader } from '../../crypto/attestation/wire.ts'
import { utf8 } from '../../crypto/bytes.ts'
import { messageOf, StrewError, UnavailableError } from '../../crypto/errors.ts'
import { type Clock, within } from '../clock.ts'
import type { NativeArgument, Pointer, Tss } from './tss.ts'

/** An ESYS_TR: ESAPI's number for an object, a session, a PCR or a hierarchy. */
export type Handle = number
export const hierarchies = { owner: 0x101, endorsement: 0x10b, platform: 0x10c }
export const none = 0xfff
export const password = 0xff
/** A command's three session arguments. */
export const sessions = (first: Handle = none, second: Handle = none): Handle[] => [first, second, none]

/** A structure as [type, wire bytes], a number, or null for an input or output that is left out. */
export type Argument = readonly [string, Uint8Array] | Uint8Array | number | null

const swtpmPrefix = 'swtpm:path='
const plainSocketPath = /^[\w./-]{1,100}$/
const layers = { tpm: 0, tcti: 10 }
const handleRanges = { session: 0x0200_0000, transient: 0x8000_0000 }
/** Generating an RSA key takes some chips more than a minute. */
const keyCreationFactor = 6

/** The TPM, or the library on its behalf, refused a command. */
export class TpmError extends StrewError {
  override name = 'TpmError'
  readonly code: number

  constructor(message: string, code: number) {
    super(message)
    this.code = code
  }

  /** The TPM blames one of the command's parameters, rather than a handle, a session or itself. */
  get blamesParameter(): boolean {
    return this.code >>> 16 === layers.tpm && (this.code & 0xc0) === 0xc0
  }

  /** TPM_RC_OBJECT_MEMORY and TPM_RC_SESSION_MEMORY. */
  get outOfSlots(): boolean {
    return this.code === 0x902 || this.code === 0x903
  }
}

/** The TPMs that have not answered a call. Each holds one of Node's pool threads, and is given no second. */
const stalled = new Set<string>()

export interface Connection {
  tss: Tss
  tcti: string
  clock: Clock
  timeoutMs: number
}

/** One ESAPI context. It takes one call at a time, and none after an I/O error or a stall. */
export class Esys {
  readonly #connection: Connection
  readonly #context = Buffer.alloc(8)
  readonly #tctiContext = Buffer.alloc(8)
  readonly #loaded = new Set<Handle>()
  readonly #indices = new Map<number, Handle>()
  #folder: number | undefined
  #ruined = false
  #abandoned = false

  private constructor(connection: Connection) {
    this.#connection = connection
  }

  static async open(connection: Connection): Promise<Esys> {
    const esys = new Esys(connection)
    try {
      await esys.#wait('Tss2_TctiLdr_Initialize', [utf8(`${esys.#shortTcti()}\0`), esys.#tctiContext])
      await esys.#wait('Esys_Initialize', [esys.#context, esys.#tctiContext.readBigUInt64LE(), null])
    } catch (error) {
      await esys.close()
      throw error
    }
    return esys
  }

  /** A socket's path ends at 107 bytes and a TCTI's at a comma, so any other is reached through its open folder. */
  #shortTcti(): string {
    const { tcti } = this.#connection
    const path = tcti.slice(swtpmPrefix.length)
    if (!tcti.startsWith(swtpmPrefix) || plainSocketPath.test(path)) return tcti
    try {
      this.#folder = openSync(dirname(path), 'r')
    } catch (error) {
      throw this.#unreachable(messageOf(error))
    }
    return `${swtpmPrefix}/proc/self/fd/${this.#folder}/${basename(path)}`
  }

  #unreachable(cause: string): UnavailableError {
    const { tcti } = this.#connection
    const next = tcti.startsWith('device')
      ? 'Check that the device exists and that this user is in the group that owns it, usually tss.'
      : 'Check that it is running.'
    return new UnavailableError(`cannot reach the TPM at ${tcti}: ${cause}. ${next}`)
  }

  async #wait(name: string, args: NativeArgument[]): Promise<void> {
    const { tss, tcti, clock, timeoutMs } = this.#connection
    if (stalled.has(tcti)) throw this.#unreachable('it has still not answered an earlier command')
    if (this.#ruined) throw this.#unreachable('the connection was lost')
    const call = tss.callAsync(name, ...args)
    const limitMs = name === 'Esys_CreatePrimary' ? timeoutMs * keyCreationFactor : timeoutMs
    const code = await within(clock, limitMs, undefined, () => call).catch((error: unknown) => {
      if (!(error instanceof UnavailableError)) throw error
      this.#abandon(call, args)
      throw this.#unreachable(error.message)
    })
    if (code === 0) return
    const reason = `${tss.describe(code)} (${hexCode(code)})`
    if (code >>> 16 === layers.tcti) {
      this.#ruined = true
      throw this.#unreachable(reason)
    }
    throw new TpmError(`the TPM refused ${name.replace('Esys_', '')}: ${reason}`, code)
  }

  /** A native call cannot be cancelled: its context and its arguments must live until it returns. */
  #abandon(call: Promise<number>, args: NativeArgument[]): void {
    const { tss, tcti } = this.#connection
    this.#ruined = true
    this.#abandoned = true
    stalled.add(tcti)
    // Node joins its pool threads as it exits, and would wait for this one for ever.
    process.once('exit', tss.exitNow)
    const returned = () => {
      args.length = 0
      stalled.delete(tcti)
      process.off('exit', tss.exitNow)
      this.#release()
    }
    call.then(returned, returned)
  }

  #release(): void {
    const { tss } = this.#connection
    // Each sets its pointer to null, so releasing twice is safe.
    if (this.#context.readBigUInt64LE()) tss.call('Esys_Finalize', this.#context)
    if (this.#tctiContext.readBigUInt64LE()) tss.call('Tss2_TctiLdr_Finalize', this.#tctiContext)
    if (this.#folder !== undefined) closeSync(this.#folder)
    this.#folder = undefined
  }

  /** Runs `Esys_<command>`, and returns the wire bytes of the outputs that follow `args`. Null skips an output. */
  async run(command: string, args: Argument[], outputs: (string | null)[] = []): Promise<Buffer[]> {
    const { tss } = this.#connection
    const context: Pointer = this.#context.readBigUInt64LE()
    const inputs = args.map((arg) =>
      arg === null || typeof arg === 'number' || arg instanceof Uint8Array ? arg : tss.unmarshal(...arg),
    )
    const slots = outputs.map((type) => (type ? { type, pointer: Buffer.alloc(8) } : undefined))
    await this.#wait(`Esys_${command}`, [context, ...inputs, ...slots.map((slot) => slot?.pointer ?? null)])
    return slots.flatMap((slot) => (slot ? [tss.marshal(slot.type, slot.pointer.readBigUInt64LE())] : []))
  }

  /** Runs a command for its one output. */
  async read(command: string, args: Argument[], type: string, skipped = 0): Promise<Reader> {
    const [output = Buffer.alloc(0)] = await this.run(command, args, [type, ...Array(skipped).fill(null)])
    return new Reader(output, "the TPM's answer")
  }

  async #handleFrom(command: string, args: Argument[], outputs: (string | null)[] = []) {
    const slot = Buffer.alloc(4)
    const results = await this.run(command, [...args, slot], outputs)
    return { handle: slot.readUInt32LE(), results }
  }

  /** Runs a command whose first output is a new object or session, which stays loaded until it is flushed. */
  async load(command: string, args: Argument[], outputs: (string | null)[] = []) {
    const made = await this.#handleFrom(command, args, outputs)
    this.#loaded.add(made.handle)
    return made
  }

  async flush(handle: Handle): Promise<void> {
    this.#loaded.delete(handle)
    await this.run('FlushContext', [handle])
  }

  async flushAllBut(kept?: Handle): Promise<void> {
    for (const handle of this.#loaded) if (handle !== kept) await this.flush(handle)
  }

  /** The TPM's own handles in the range of `first`, from there on. */
  async #listHandles(first: number, limit: number): Promise<number[]> {
    const reader = await this.read('GetCapability', [...sessions(), 1, first, limit, null], 'TPMS_CAPABILITY_DATA')
    reader.u32()
    return Array.from({ length: reader.u32() }, () => reader.u32())
  }

  /** With no resource manager, what a killed process loaded outlives it, and a TPM has room for about three. */
  async flushLeftovers(): Promise<void> {
    for (const first of [handleRanges.transient, handleRanges.session]) {
      for (const left of await this.#listHandles(first, 64)) {
        await this.flush((await this.#handleFrom('TR_FromTPMPublic', [left, ...sessions()])).handle)
      }
    }
  }

  /** The handle of an NV index, if it is defined. */
  async nvIndex(index: number): Promise<Handle | undefined> {
    if ((await this.#listHandles(index, 1))[0] !== index) return undefined
    const handle =
      this.#indices.get(index) ?? (await this.#handleFrom('TR_FromTPMPublic', [index, ...sessions()])).handle
    this.#indices.set(index, handle)
    return handle
  }

  async defineNvIndex(hierarchy: Handle, publicArea: Uint8Array): Promise<Handle> {
    const args: Argument[] = [hierarchy, ...sessions(password), null, ['TPM2B_NV_PUBLIC', publicArea]]
    return (await this.#handleFrom('NV_DefineSpace', args)).handle
  }

  async close(): Promise<void> {
    // A TPM that has restarted or gone has nothing left to flush.
    for (const handle of this.#loaded) await this.flush(handle).catch(() => undefined)
    this.#ruined = true
    if (!this.#abandoned) this.#release()
  }
}
