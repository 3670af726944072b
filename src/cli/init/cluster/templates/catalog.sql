CREATE USER tannery PASSWORD '@catalog_password@';
CREATE DATABASE tannery OWNER tannery;
