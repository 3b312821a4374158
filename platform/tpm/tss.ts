// tpm2-tss through koffi. No C struct is declared: wire bytes go through its own marshalling into opaque memory.
import { InvalidError, messageOf, StrewError } from '../../crypto/errors.ts'
import { provide, tssLibraries } from './software/packages.ts'

/** More than any structure that is used here takes, in memory or on the wire. */
const structureBytes = 4096

export type Pointer = bigint
/** A number is a 32-bit integer, and all the rest are pointers. */
export type NativeArgument = number | Pointer | Uint8Array | null

export interface Tss {
  /** Calls a function that never waits for the TPM. */
  call(name: string, ...args: NativeArgument[]): number
  /** Calls a function on Node's thread pool. */
  callAsync(name: string, ...args: NativeArgument[]): Promise<number>
  unmarshal(type: string, bytes: Uint8Array): Buffer
  /** The wire bytes of a structure that ESAPI allocated, which is then freed. */
  marshal(type: string, structure: Pointer): Buffer
  describe(code: number): string
  /** Ends the process without waiting for its threads. */
  exitNow(code: number): void
}

async function load(): Promise<Tss> {
  const [{ default: koffi }, { library }] = await Promise.all([import('koffi'), provide('tss')])
  // The libraries would also print each error that they return.
  process.env.TSS2_LOG ??= 'all+none'
  // Loaded by path and in order, each finds the ones before it by name, so the cache needs no LD_LIBRARY_PATH.
  // `deep` keeps them on the system's OpenSSL: Node exports the same names from a copy of its own.
  const libraries = ['libcrypto.so.3', ...tssLibraries].flatMap((name) => {
    const path = library(name)
    try {
      return path ? [{ name, handle: koffi.load(path, { deep: true }) }] : []
    } catch (error) {
      throw new StrewError(`cannot load ${path}: ${messageOf(error)}. Install it again, or remove it if it is cached.`)
    }
  })
  const owners = { Esys: 'esys', Tss2_MU: 'mu', Tss2_RC: 'rc', Tss2_TctiLdr: 'tctildr' }
  const declared = new Map<string, ReturnType<ReturnType<typeof koffi.load>['func']>>()
  const declare = (name: string, args: NativeArgument[], result = 'uint32_t') => {
    const owner = Object.entries(owners).find(([prefix]) => name.startsWith(prefix))?.[1]
    const handle = libraries.find((library) => library.name.startsWith(`libtss2-${owner}.`))?.handle
    const types = args.map((arg) => (typeof arg === 'number' ? 'uint32_t' : 'void *'))
    const declaration = declared.get(name) ?? handle?.func(name, result, types)
    if (!declaration) throw new Error(`bug: no library has ${name}`)
    declared.set(name, declaration)
    return declaration
  }
  const call: Tss['call'] = (name, ...args) => declare(name, args)(...args)
  return {
    call,
    callAsync: (name, ...args) =>
      new Promise((resolve, reject) => {
        declare(name, args).async(...args, (error: unknown, code: number) => (error ? reject(error) : resolve(code)))
      }),
    unmarshal(type, bytes) {
      const [structure, offset] = [Buffer.alloc(structureBytes), Buffer.alloc(8)]
      // A size_t is as wide as a pointer, so it is passed as one.
      const code = call(`Tss2_MU_${type}_Unmarshal`, bytes, BigInt(bytes.length), offset, structure)
      if (code !== 0 || offset.readUInt32LE() !== bytes.length) {
        throw new InvalidError(`the data for the TPM is not a valid ${type}`)
      }
      return structure
    },
    marshal(type, structure) {
      const [bytes, offset] = [Buffer.alloc(structureBytes), Buffer.alloc(8)]
      const code = call(`Tss2_MU_${type}_Marshal`, structure, bytes, BigInt(bytes.length), offset)
      call('Esys_Free', structure)
      if (code !== 0) throw new StrewError(`the TPM answered with a ${type} that is not valid`)
      return bytes.subarray(0, offset.readUInt32LE())
    },
    describe: (code) => declare('Tss2_RC_Decode', [code], 'str')(code),
    exitNow: (code) => koffi.load(null).func('_exit', 'void', ['int'])(code),
  }
}

let loaded: Promise<Tss> | undefined

/** Loads the libraries on first use, so that a client never does. */
export function loadTss(): Promise<Tss> {
  loaded ??= load().catch((error: unknown) => {
    loaded = undefined
    throw error
  })
  return loaded
}
