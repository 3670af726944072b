// Where the user is in the store. It is kept in the address, so that links and the back button work.

/** @typedef {{ view?: string, bucket?: string, prefix?: string, id?: string, only?: string }} Place */

/** @returns {Place} */
export const place = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

/** @param {Place} target */
export const linkTo = (target) =>
  `#${new URLSearchParams(Object.entries(target).filter(([, value]) => value))}`;
