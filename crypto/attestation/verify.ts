import { equalBytes, toHex } from '../bytes.ts'
import { DeniedError, InvalidError } from '../errors.ts'
import { UnapprovedStateError } from './approval.ts'
import { bootHistories, parseBootLog } from './boot-log.ts'
import {
  type Evidence,
  type ImaAllowList,
  imaPcr,
  type MachineState,
  maxEventsPerPcr,
  type PcrValue,
  type Quote,
  releasePcr,
} from './evidence.ts'
import { type History, replay } from './history.ts'
import { checkImaList } from './ima.ts'
import { verifyQuote } from './quote.ts'
import { releaseHistory } from './release.ts'

export interface Expectations<State extends MachineState> {
  attestationKey: Uint8Array
  qualifyingData: Uint8Array
  states: readonly State[]
  imaAllowList?: ImaAllowList | undefined
}

type ApprovedPcr = MachineState['pcrs'][number]
type Histories = Map<number, History>

const valueIn = (pcrs: readonly PcrValue[], index: number) => pcrs.find((pcr) => pcr.index === index)?.value
const logOf = (index: number) => (index === releasePcr ? 'the release log' : 'the boot log')
const noReplay = (index: number) => `${logOf(index)} does not replay to the quoted value of PCR ${index}`

/** The PCRs of `state` whose approved value is not among `pcrs`. */
export function differences(state: MachineState, pcrs: readonly PcrValue[]): ApprovedPcr[] {
  return state.pcrs.filter(({ index, value }) => !equalBytes(value, valueIn(pcrs, index) ?? new Uint8Array()))
}

function historiesOf({ quote: { bank }, bootLog, releaseLog }: Evidence): Histories {
  const log = bootLog && parseBootLog(bootLog)
  if (log && !log.banks.includes(bank)) {
    const banks = log.banks.join() === 'sha1' ? 'SHA-1' : log.banks.join(' and ')
    throw new DeniedError(`the boot log has ${banks} only, and the quote covers ${bank}`)
  }
  const histories: Histories = log ? bootHistories(log, bank) : new Map()
  return histories.set(releasePcr, releaseHistory(bank, releaseLog))
}

function firstDifference(approved: ApprovedPcr, { events }: History, stateName: string): string {
  const state = `state "${stateName}"`
  const at = events.findIndex(({ digest }, i) => !equalBytes(digest, approved.events[i] ?? new Uint8Array()))
  const event = events[at]
  if (!event) return `its log ends after ${events.length} of the ${approved.events.length} events of ${state}`
  return `event ${at + 1} (${event.description}) is the first that differs from ${state}`
}

/** Explains a refusal by the approved state that comes nearest: with the fewest PCRs, then events, that differ. */
function refusal(quote: Quote, histories: Histories, states: readonly MachineState[]): DeniedError {
  const distances = states
    .filter(({ bank }) => bank === quote.bank)
    .map((state) => {
      const differing = differences(state, quote.pcrs)
      const shared = differing.flatMap(({ index, events }) =>
        events.filter((digest, at) => equalBytes(digest, histories.get(index)?.events[at]?.digest ?? new Uint8Array())),
      )
      return { state, differing, shared: shared.length }
    })
  const nearest = distances.sort((a, b) => a.differing.length - b.differing.length || b.shared - a.shared)[0]
  const pcr = nearest?.differing[0]
  if (!nearest || !pcr) return new UnapprovedStateError(`the policy approves no state in the ${quote.bank} bank`)
  const value = valueIn(quote.pcrs, pcr.index)
  if (!value) return new DeniedError(`the quote leaves out PCR ${pcr.index}, which the policy needs`)
  const history = histories.get(pcr.index)
  let detail = `it holds ${toHex(value)}, and state "${nearest.state.name}" has ${toHex(pcr.value)}`
  if (history && !equalBytes(replay(quote.bank, history), value)) {
    detail = `${logOf(pcr.index)} does not replay to its value, so something was measured that the log leaves out`
  } else if (history && pcr.events.length > 0) {
    detail = firstDifference(pcr, history, nearest.state.name)
  }
  return new UnapprovedStateError(`PCR ${pcr.index} is not in an approved state: ${detail}`)
}

function checkLogs(quote: Quote, histories: Histories, state: MachineState): void {
  for (const { index, value, events } of state.pcrs) {
    const history = histories.get(index)
    // A running system extends some PCRs past the firmware's log. A state has no events for those: the value decides.
    if (!history || (events.length === 0 && index !== releasePcr)) continue
    if (!equalBytes(replay(quote.bank, history), value)) throw new DeniedError(noReplay(index))
  }
}

function checkIma({ quote, imaList }: Evidence, allowList: ImaAllowList): void {
  const quoted = valueIn(quote.pcrs, imaPcr)
  if (!quoted) throw new DeniedError(`the quote leaves out PCR ${imaPcr}, which the policy's IMA allow-list needs`)
  if (!imaList) throw new DeniedError('the policy has an IMA allow-list, and the evidence has no IMA list')
  checkImaList(imaList, quote.bank, quoted, allowList)
}

/** Returns the approved state that the evidence proves. Every refusal is a DeniedError that gives the reason. */
export function verifyEvidence<State extends MachineState>(
  evidence: Evidence,
  { attestationKey, qualifyingData, states, imaAllowList }: Expectations<State>,
): { state: State; resetCount: number } {
  try {
    const { quote } = evidence
    const { resetCount } = verifyQuote(quote, attestationKey, qualifyingData)
    const histories = historiesOf(evidence)
    const state = states.find((state) => state.bank === quote.bank && differences(state, quote.pcrs).length === 0)
    if (!state) throw refusal(quote, histories, states)
    checkLogs(quote, histories, state)
    if (imaAllowList) checkIma(evidence, imaAllowList)
    return { state, resetCount }
  } catch (error) {
    throw error instanceof InvalidError ? new DeniedError(error.message, { cause: error }) : error
  }
}

/** The state that a known-good machine is in: every quoted PCR but IMA's. It does not check the quote. */
export function stateOf(name: string, evidence: Evidence): MachineState {
  const { bank } = evidence.quote
  const histories = historiesOf(evidence)
  const pcrs = evidence.quote.pcrs
    .filter(({ index }) => index !== imaPcr)
    .map(({ index, value }) => {
      const history = histories.get(index) ?? { events: [] }
      const replays = equalBytes(replay(bank, history), value)
      if (!replays && index === releasePcr) {
        throw new DeniedError(
          `${noReplay(index)}. Stop whatever else extends it, such as systemd-pcrmachine, and reboot.`,
        )
      }
      const kept = replays && history.events.length <= maxEventsPerPcr ? history.events : []
      return { index, value, events: kept.map(({ digest }) => digest) }
    })
  return { name, bank, pcrs }
}
