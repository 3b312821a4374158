import { concat } from 'uint8arrays/concat'
import { toHex } from '../bytes.ts'
import { InvalidError, present } from '../errors.ts'
import { hash } from '../hash.ts'
import { type Random, seededRandom } from '../random.ts'
import { validate } from '../record.ts'
import { g1Bytes, g2Bytes, scalarBytes } from '../threshold/formats.ts'
import {
  decodeG1,
  decodeG2,
  encodeScalar,
  type G1,
  type G2,
  mcl,
  order,
  pairingsCancel,
  scalarOf,
  startCurve,
  sumOfTerms,
} from './fast-curve.ts'
import {
  type PublicChallenge,
  type PublicProof,
  publicChallengeSchema,
  type Span,
  sectorBytes,
  sectorsPerSpan,
  spanAt,
  spanCount,
  spansPerChallenge,
  type TaggedPiece,
  tagKeyBytes,
  tagKeyId,
} from './public-formats.ts'
import { samplePositions } from './sampling.ts'

// Shacham and Waters, "Compact Proofs of Retrievability" (2008), with the masked response and the batching of Wang,
// Chow, Wang, Ren and Lou, "Privacy-Preserving Public Auditing for Secure Cloud Storage" (2013).
//
//   tagger:    tagger = await Tagger.from(secret); the log names tagger.publicKey(), which is worth storing;
//              the holder keeps tagger.tag(piece, index, bytes) for each index below spanCount(piece.shape)
//   verifier:  sends each peer one challenge { seed, pieces } for each key that tagged its pieces
//   holder:    await prove(key, challenge, readSpan, random), where key = await TagKey.from(publicKey)
//   verifier:  await failedProofs([{ key, challenge, proof }, …], random); a challenge of fewer pieces finds the piece
//
// A holder that proves its new piece to itself learns at once whether its tagger set it up to fail.

const weightBytes = 16
const maxCachedKeys = 16

const integerOf = (bytes: Uint8Array) => BigInt(`0x${toHex(bytes)}`)
const drawScalar = (random: Random) => (integerOf(random(48)) % (order - 1n)) + 1n
const drawWeight = (random: Random) => integerOf(random(weightBytes)) + 1n

function integersOf(bytes: Uint8Array, width: number): bigint[] {
  const hex = toHex(bytes)
  const integers: bigint[] = []
  for (let at = 0; at < hex.length; at += 2 * width) integers.push(BigInt(`0x${hex.slice(at, at + 2 * width)}`))
  return integers
}

function sectorsOf({ shape }: TaggedPiece, span: Span, bytes: Uint8Array): bigint[] {
  if (span.stripes < 1 || bytes.length !== span.stripes * shape.blockBytes) {
    throw new InvalidError(`${bytes.length} bytes are not span ${span.index} of the piece`)
  }
  return integersOf(bytes, sectorBytes)
}

/** RFC 9380 under mcl's fixed domain, of a hash under our own label. */
function nameOf({ vault, segment, point, shape }: TaggedPiece, span: Span): G1 {
  return mcl.hashAndMapToG1(hash('public tag', vault, segment, point, shape.blockBytes, span.firstStripe, span.stripes))
}

function addMultiple(sums: bigint[], values: readonly bigint[], weight: bigint): void {
  for (const [j, value] of values.entries()) sums[j] = (sums[j] ?? 0n) + weight * value
}

/** Knows the logarithm of every generator, so a tag costs two multiplications on the curve instead of thousands. */
export class Tagger {
  readonly #g2: G2
  readonly #base = mcl.hashAndMapToG1(hash('tag base'))
  readonly #x: bigint
  readonly #logarithms: bigint[]

  /** The same 32 secret bytes always give the same key. */
  static async from(secret: Uint8Array): Promise<Tagger> {
    return new Tagger((await startCurve()).g2, seededRandom(hash('tag secrets', secret)))
  }

  private constructor(g2: G2, random: Random) {
    this.#g2 = g2
    this.#x = drawScalar(random)
    this.#logarithms = Array.from({ length: sectorsPerSpan }, () => drawScalar(random))
  }

  /** One multiplication for each sector. */
  publicKey(): Uint8Array {
    const generators = this.#logarithms.map((logarithm) => mcl.mul(this.#base, scalarOf(logarithm)).serialize())
    return concat([mcl.mul(this.#g2, scalarOf(this.#x)).serialize(), ...generators])
  }

  /** σ = (H(name) · ∏ u_j^m_j)^x, for the blocks of span `index` end to end. */
  tag(piece: TaggedPiece, index: number, bytes: Uint8Array): Uint8Array {
    const span = spanAt(piece.shape, index)
    const exponent = sectorsOf(piece, span, bytes).reduce((sum, m, j) => sum + m * (this.#logarithms[j] as bigint), 0n)
    return sumOfTerms([nameOf(piece, span), this.#base], [this.#x, this.#x * exponent]).serialize()
  }
}

const decodedKeys = new Map<string, TagKey>()

/** A tagger's public key. Generators are checked when they are first needed, and recent keys are remembered. */
export class TagKey {
  readonly id: Uint8Array
  readonly v: G2
  readonly #bytes: Uint8Array
  readonly #generators: G1[] = []

  static async from(publicKey: Uint8Array): Promise<TagKey> {
    if (publicKey.length !== tagKeyBytes) throw new InvalidError(`a tag key has ${tagKeyBytes} bytes`)
    await startCurve()
    const name = toHex(tagKeyId(publicKey))
    const key = decodedKeys.get(name) ?? new TagKey(publicKey)
    decodedKeys.delete(name)
    if (decodedKeys.size >= maxCachedKeys) decodedKeys.delete(present(decodedKeys.keys().next().value))
    decodedKeys.set(name, key)
    return key
  }

  private constructor(publicKey: Uint8Array) {
    this.id = tagKeyId(publicKey)
    this.v = decodeG2(publicKey.subarray(0, g2Bytes), 'the tag key')
    this.#bytes = new Uint8Array(publicKey.subarray(g2Bytes))
  }

  /** ∏ u_j^exponents[j]. */
  commit(exponents: readonly bigint[]): G1 {
    for (let j = this.#generators.length; j < exponents.length; j++) {
      this.#generators.push(decodeG1(this.#bytes.subarray(j * g1Bytes, (j + 1) * g1Bytes), 'the tag key'))
    }
    return sumOfTerms(this.#generators.slice(0, exponents.length), exponents)
  }
}

/** The spans that a challenge samples from all of its pieces together, in order, each with its weight. */
function queryOf(challenge: PublicChallenge) {
  validate(publicChallengeSchema, challenge, 'the challenge')
  const random = seededRandom(hash('public challenge', challenge.seed))
  const counts = challenge.pieces.map(({ shape }) => spanCount(shape))
  const total = counts.reduce((sum, count) => sum + count)
  let current = 0
  let passed = 0
  return Array.from(samplePositions(random, total, spansPerChallenge).sort(), (position) => {
    while (position >= passed + present(counts[current])) passed += present(counts[current++])
    const piece = present(challenge.pieces[current])
    return { piece, span: spanAt(piece.shape, position - passed), weight: drawWeight(random) }
  })
}

/** γ. It depends on the commitment, so that a prover cannot choose its masks afterwards. */
function maskChallenge(key: TagKey, { seed }: PublicChallenge, tag: Uint8Array, commitment: Uint8Array): bigint {
  return drawScalar(seededRandom(hash('public proof', key.id, seed, tag, commitment)))
}

/** Gives the blocks of a span end to end, and the tag that was stored for them. */
export type SpanReader = (piece: TaggedPiece, span: Span) => Promise<{ bytes: Uint8Array; tag: Uint8Array }>

/** Every sector of the response carries a fresh uniform mask, so no number of proofs can be solved for the pieces. */
export async function prove(
  key: TagKey,
  challenge: PublicChallenge,
  read: SpanReader,
  random: Random,
): Promise<PublicProof> {
  const query = queryOf(challenge)
  const sums: bigint[] = []
  const tags: G1[] = []
  for (const { piece, span, weight } of query) {
    const stored = await read(piece, span)
    addMultiple(sums, sectorsOf(piece, span, stored.bytes), weight)
    tags.push(decodeG1(stored.tag, 'a stored tag'))
  }
  const weights = query.map(({ weight }) => weight)
  const tag = sumOfTerms(tags, weights).serialize()
  const response = sums.map(() => drawScalar(random))
  const commitment = key.commit(response).serialize()
  addMultiple(response, sums, maskChallenge(key, challenge, tag, commitment))
  return { tag, commitment, sectors: concat(response.map(encodeScalar)) }
}

export interface Claim {
  key: TagKey
  challenge: PublicChallenge
  proof: PublicProof
}

/** e(left, g2) = e(right · ∏ u_j^exponents[j], v). */
interface Equation {
  key: TagKey
  left: G1
  right: G1
  exponents: bigint[]
}

/** e(σ^γ, g2) = e(∏ H(name)^(γ·weight) / T · ∏ u_j^μ_j, v), or undefined for a proof that is malformed. */
function equationOf({ key, challenge, proof }: Claim): Equation | undefined {
  const query = queryOf(challenge)
  const longest = Math.max(...query.map(({ piece, span }) => span.stripes * piece.shape.blockBytes))
  if (proof.sectors.length !== Math.ceil(longest / sectorBytes) * scalarBytes) return undefined
  try {
    const [tag, commitment] = [decodeG1(proof.tag, 'the proof'), decodeG1(proof.commitment, 'the proof')]
    const gamma = scalarOf(maskChallenge(key, challenge, proof.tag, proof.commitment))
    const names = sumOfTerms(
      query.map(({ piece, span }) => nameOf(piece, span)),
      query.map(({ weight }) => weight),
    )
    const right = mcl.sub(mcl.mul(names, gamma), commitment)
    return { key, left: mcl.mul(tag, gamma), right, exponents: integersOf(proof.sectors, scalarBytes) }
  } catch (error) {
    if (error instanceof InvalidError) return undefined
    throw error
  }
}

/** Checks a random combination of the equations, with one pairing and one pass over the generators for each key. */
function allHold(equations: readonly Equation[], g2: G2, random: Random): boolean {
  let left = new mcl.G1()
  const pairs = [...Map.groupBy(equations, ({ key }) => key)].map(([key, own]) => {
    const exponents: bigint[] = []
    let right = new mcl.G1()
    for (const equation of own) {
      const weight = drawWeight(random)
      addMultiple(exponents, equation.exponents, weight)
      left = mcl.add(left, mcl.mul(equation.left, scalarOf(weight)))
      right = mcl.add(right, mcl.mul(equation.right, scalarOf(weight)))
    }
    return [mcl.add(right, key.commit(exponents)), key.v] as const
  })
  return pairingsCancel([[mcl.neg(left), g2], ...pairs])
}

/** The positions of the claims that fail. All are checked as one batch, which is halved only if it fails. */
export async function failedProofs(claims: readonly Claim[], random: Random): Promise<number[]> {
  const { g2 } = await startCurve()
  const failing = (batch: readonly Equation[]): readonly Equation[] => {
    if (batch.length === 0 || allHold(batch, g2, random)) return []
    const half = batch.length >> 1
    return half === 0 ? batch : [...failing(batch.slice(0, half)), ...failing(batch.slice(half))]
  }
  const equations = claims.map(equationOf)
  const failed = new Set(failing(equations.filter((equation) => equation !== undefined)))
  return equations.flatMap((equation, position) => (!equation || failed.has(equation) ? [position] : []))
}
