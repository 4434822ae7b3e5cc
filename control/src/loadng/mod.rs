//! LOADng: routes on demand.
