/** Ends an error that a thief with the owner's device could have caused. */
export const rescueAdvice = (vault: string) =>
  `If a device of the vault's owner was stolen, the owner has 7 days to run: strew vault rescue ${vault} --before TIME`
