import { pcrCount } from '../../crypto/attestation/evidence.ts'
import { InvalidError } from '../../crypto/errors.ts'
import { advance, counterIndices, openCounter } from './counters.ts'
import type { Esys } from './esys.ts'
import { activateCredential, loadEndorsement } from './keys.ts'
import { extendPcr, quote, readPcrs } from './pcrs.ts'
import { type TpmOptions, TpmQueue } from './queue.ts'
import { decodeSealed, seal, supersedeEarlier, unseal } from './seal.ts'
import type { Tpm } from './tpm.ts'

const maxQualifyingBytes = 32
const maxEventBytes = 1024

const openFolderCounter = (esys: Esys) => openCounter(esys, counterIndices.folder)

/** Connects to `device:/dev/tpmrm0` or `swtpm:path=SOCKET`. Past this string, the two take the same path. */
export async function openTpm(tcti: string, options?: TpmOptions): Promise<Tpm> {
  const queue = await TpmQueue.open(tcti, options)
  /** Of the seal that was last made or opened. Whatever has taken the TPM's place since must not get its secret. */
  let parent: Uint8Array | undefined
  return {
    async endorsement() {
      const { certificate, publicArea } = await queue.run(loadEndorsement)
      return { certificate, publicArea }
    },
    attestationKey: () => queue.run(async (esys) => (await queue.attestationKey(esys)).publicArea),
    activateCredential: (credential) =>
      queue.run(async (esys) => activateCredential(esys, (await queue.attestationKey(esys)).handle, credential)),
    async quote(qualifyingData, selection) {
      if (qualifyingData.length > maxQualifyingBytes) {
        throw new InvalidError(`a quote takes at most ${maxQualifyingBytes} bytes of qualifying data`)
      }
      if (selection.indices.length === 0) throw new InvalidError('a quote needs at least one PCR')
      return queue.run(async (esys) =>
        quote(esys, (await queue.attestationKey(esys)).handle, qualifyingData, selection),
      )
    },
    readPcrs: (selection) => queue.run((esys) => readPcrs(esys, selection)),
    async extendPcr(index, data) {
      if (!Number.isInteger(index) || index < 0 || index >= pcrCount) throw new InvalidError(`there is no PCR ${index}`)
      if (data.length > maxEventBytes) throw new InvalidError(`a PCR event has at most ${maxEventBytes} bytes`)
      await queue.run((esys) => extendPcr(esys, index, data), 1)
    },
    async seal(secret, terms) {
      const file = await queue.run((esys) => seal(esys, secret, terms, 0n))
      parent = decodeSealed(file).parent
      return file
    },
    async unseal(file, states) {
      const sealed = decodeSealed(file)
      const unsealed = await queue.run((esys) => unseal(esys, sealed, states))
      parent = sealed.parent
      return unsealed
    },
    reseal: (secret, terms, store) =>
      queue.inTurn(async () => {
        const file = await queue.attempt((esys) => seal(esys, secret, terms, 1n, parent))
        await store(file)
        await queue.attempt((esys) => supersedeEarlier(esys, decodeSealed(file)))
      }),
    folderCounter: {
      async read() {
        const { value } = await queue.run(openFolderCounter)
        return value === undefined ? undefined : Number(value)
      },
      advance: () =>
        queue.inTurn(async () => {
          // This finds out whether the TPM has restarted, since the increment itself is not safe to repeat.
          await queue.attempt(openFolderCounter)
          return Number(await queue.attempt(async (esys) => advance(esys, (await openFolderCounter(esys)).handle), 1))
        }),
    },
    close: () => queue.close(),
  }
}
